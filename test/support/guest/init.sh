#!/bin/bash
# Process 1 of the guest, whose root is the host's, read-only. It runs script.sh in the shared directory.
export PATH=/usr/sbin:/usr/bin:/sbin:/bin GUEST=${0%/*}
mount -t proc none /proc
mount -t sysfs none /sys
mkdir -p /dev/shm /dev/mqueue
mount -t tmpfs none /dev/shm
mount -t mqueue none /dev/mqueue
mount -t tmpfs none /run
ln -s /proc/self/fd /dev/fd
mkdir /run/share /run/volume /run/snapshot
if [ -e /dev/ubda ]; then
  insmod /usr/lib/uml/modules/*/kernel/fs/nilfs2/nilfs2.ko
  mount -t hostfs -o "$SHARE" none /run/share
  export DEVICES=$(echo /dev/ubd?)
else
  mount -t 9p -o msize=262144 share /run/share
  export DEVICES=$(echo /dev/vd?)
fi
cd /run/share
: >booted
dmesg --clear
bash -c "source $GUEST/helpers.sh; source ./script.sh" >output 2>&1
echo $? >status
dmesg --notime >kernel-log
# Only these files: a volume that is still mounted is to see a power cut.
sync output status kernel-log ./*.jsonl 2>/dev/null
echo o >/proc/sysrq-trigger
sleep 60
