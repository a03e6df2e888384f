#!/usr/bin/env bash
# Makes a small Debian root as a tar archive, so that the tests themselves need no network.
set -euo pipefail
target=${XDG_CACHE_HOME:-$HOME/.cache}/lfs-test-root.tar
[ -s "$target" ] && exit 0
mkdir -p "$(dirname "$target")"
mmdebstrap --quiet --variant=essential --include=iputils-ping,libcap2-bin,acl --format=tar \
  --customize-hook='chroot "$1" setfacl -m g:adm:rx,d:g:adm:rx /var/log' bookworm "$target.partial"
mv "$target.partial" "$target"
