#!/usr/bin/env bash
# Makes a Debian machine that boots as any other does, as a tar archive: kernel, initramfs-tools, systemd and no Node.
set -euo pipefail
target=${XDG_CACHE_HOME:-$HOME/.cache}/lfs-test-machine.tar
[ -s "$target" ] && exit 0
mkdir -p "$(dirname "$target")"
# Drivers for hardware that QEMU lacks are most of a kernel's size.
mmdebstrap --quiet --variant=essential --format=tar \
  --include=linux-image-amd64,initramfs-tools,systemd-sysv,udev,mount,nilfs-tools,zstd \
  --dpkgopt='path-exclude=/lib/modules/*/kernel/*.ko' \
  --dpkgopt='path-include=/lib/modules/*/kernel/*/virtio*.ko' \
  --dpkgopt='path-include=/lib/modules/*/kernel/fs/nilfs2/*' \
  --dpkgopt='path-exclude=/usr/share/locale/*' bookworm "$target.partial"
mv "$target.partial" "$target"
