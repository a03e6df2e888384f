# What a guest script can use. $DEV is the first image, $DEVICES all of them, and $MNT the mount point.
set -euo pipefail
DEV=${DEVICES%% *}
MNT=/run/volume

# -i keeps mount.nilfs2 from starting a cleaner of its own.
attach() { mount -i -t nilfs2 "$@" "$DEV" $MNT; }
detach() { umount -i $MNT; }

describe() {
  if [ -z "${MANIFESTS-}" ]; then
    coproc MANIFESTS { exec python3 -IS -X utf8 "$GUEST/manifest.py"; }
    disown
  fi
  echo "$1 /run/share/$2.jsonl" >&"${MANIFESTS[1]}"
  read -r <&"${MANIFESTS[0]}"
}

# record NAME [CNO]: the manifest of the mounted volume, or of one of its snapshots.
record() {
  if [ $# = 1 ]; then
    describe $MNT "$1"
  else
    mount -i -t nilfs2 -o "ro,cp=$2" "$DEV" /run/snapshot
    describe /run/snapshot "$1"
    umount -i /run/snapshot
  fi
}

# The cleaner leaves alone the active ones, and those with the error flag.
idle_segments() { lssu "$DEV" | awk 'NR > 1 && $4 !~ /^a|e$/'; }

# Runs nilfs_cleanerd until it has emptied every segment that is in use now.
clean_everything() {
  local size segments deadline=$((SECONDS + 90))
  size=$(nilfs-tune -l "$DEV" | awk -F: '/^Block size|^# of blocks per segment/ {size = (size ? size : 1) * $2} END {print size}')
  # The segment being written cannot be cleaned, so move past it.
  head -c "$size" /dev/zero >$MNT/.filler
  sync -f $MNT
  segments=$(idle_segments)
  [ -n "$segments" ]
  # The cleaner takes only segments from an earlier second than the last ordinary write.
  sleep 1.1
  rm $MNT/.filler
  sync -f $MNT
  nilfs_cleanerd -c "$GUEST/cleanerd.conf" "$DEV" $MNT >/dev/null
  while [ -n "$(idle_segments | grep -Fx "$segments")" ]; do
    ((SECONDS < deadline)) && [ -z "$(dmesg | grep 'NILFS.*error')" ] || { echo "nilfs_cleanerd left segments behind"; idle_segments | grep -Fx "$segments"; return 1; }
    sleep 0.2
  done
  busybox killall nilfs_cleanerd
  while busybox pidof nilfs_cleanerd >/dev/null; do wait; sleep 0.1; done
}
