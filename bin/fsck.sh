#!/bin/sh
# fsck.lfs and fsck.nilfs2. Boot scripts call these, and initramfs-tools copies this one file without Node.
# Status 8 lets the boot go on. The shell's own 127 would stop it, and Node's 1 would pass for "errors corrected".

not_checked() {
  echo "${0##*/}: $1, so nothing was checked." >&2
  exit 8
}

# At boot the PATH is short, and npm puts its links beside node.
PATH=$PATH:${0%/*}
command -v node >/dev/null 2>&1 || not_checked 'Node is not available here'
self=$(readlink -f "$0" 2>/dev/null) || self=$0
program=${self%/*}/fsck.js
[ -r "$program" ] && [ -r "${self%/*}/load.js" ] || not_checked 'the rest of lfs is not available here'
node --check "${self%/*}/load.js" || not_checked 'Node does not start'
exec node "$program" "$@"
