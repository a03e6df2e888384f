#!/usr/bin/env bash
# Unpacks Debian's Linux 6.12, without installing it, and builds an initrd that boots into the host's files.
set -euo pipefail
target=${XDG_CACHE_HOME:-$HOME/.cache}/lfs-test-kernel
[ -s "$target/initrd" ] && exit 0
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
cd "$stage"

apt-get download -qq "$(apt-cache show --no-all-versions linux-image-6.12-amd64 | sed -n 's/^Depends: \([^ ,]*\).*/\1/p')"
dpkg-deb --extract ./*.deb unpacked
modules=$(find unpacked -type d -path '*/lib/modules/*' -prune)
release=$(basename "$modules")

mkdir -p initrd/{bin,newroot} "initrd/lib/modules/$release"
cp "$(command -v busybox)" initrd/bin/
for name in 'virtio*' '9p' '9pnet' '9pnet_virtio' netfs nilfs2; do
  find "$modules" -name "$name.ko*" -exec cp {} "initrd/lib/modules/$release" \;
done
find initrd -name '*.xz' -exec unxz {} +
depmod --basedir initrd "$release" 2>/dev/null
cat >initrd/init <<'INIT'
#!/bin/busybox sh
/bin/busybox --install -s /bin
modprobe -a virtio_pci virtio_blk 9pnet_virtio 9p nilfs2
mount -t 9p -o ro,cache=loose,msize=262144 root /newroot
mount -t devtmpfs none /newroot/dev
exec switch_root /newroot "$GUEST_INIT"
INIT
chmod +x initrd/init

mkdir -p "$target"
cp unpacked/boot/vmlinuz-* "$target/vmlinuz"
(cd initrd && find . | cpio --create --format=newc --quiet) >initrd.cpio
mv initrd.cpio "$target/initrd"
