#!/bin/busybox sh
# shellcheck shell=sh
# The guest's first process. Its root is in memory, with the host's /usr under an overlay and an /etc
# of its own, so none of the host's services start. systemd then runs each job that the host leaves.
/bin/busybox --install -s /bin
while read -r module; do insmod "/modules/$module"; done </order

mkdir /new /host-usr /changes
mount -t tmpfs -o mode=755 root /new
mount -t tmpfs changes /changes
cd /new || exit
mkdir -p /changes/upper /changes/work usr lab image proc sys dev run tmp root var/tmp var/log var/lib/dpkg etc/systemd/system
share() { mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000$3" "$1" "$2"; }
share usr /host-usr ,ro,cache=loose
share image image ,ro,cache=loose
share lab lab
cp -a image/usr/. /changes/upper
mount -t overlay -o lowerdir=/host-usr,upperdir=/changes/upper,workdir=/changes/work usr usr
mount -t tmpfs local usr/local
for directory in bin sbin lib lib64; do ln -s "usr/$directory" .; done
mkdir -p usr/lib/modules
mount --bind image/kernel/lib/modules usr/lib/modules

printf 'root:x:0:0::/root:/bin/bash\nnobody:x:65534:65534::/:/bin/false\n' >etc/passwd
printf 'root:x:0:\nnogroup:x:65534:\n' >etc/group
touch etc/login.defs var/lib/dpkg/status
echo 99900000000000000000000000000001 >etc/machine-id
ln -s ../usr/lib/os-release etc
cat >etc/systemd/system/jobs.service <<UNIT
[Unit]
Wants=dbus.socket
[Service]
ExecStart=/bin/bash /lab/guest.sh
UNIT
exec switch_root /new /usr/lib/systemd/systemd --unit=jobs.service
