#!/bin/bash
# Unpacks QEMU, Debian's kernel and a few tools in $IMAGE, and makes the guest's initramfs.
# It installs nothing on the host. QEMU is that of Debian 12's backports, which has the igb card.
set -euo pipefail
init=$(realpath "$(dirname "$0")/init.sh")
mkdir -p "$IMAGE"/{apt/lists/partial,apt/cache/archives/partial,host,guest/{kernel,usr},initramfs/{bin,modules}}
cd "$IMAGE"

# shellcheck disable=SC2016 # The variable is apt's.
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Identifier: Packages' | sed -n 1p)
for suite in bookworm bookworm-backports; do
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main"
done >apt/sources.list
private=(-qq -o "Dir::Etc::sourcelist=$IMAGE/apt/sources.list" -o Dir::Etc::sourceparts=-
    -o "Dir::State::lists=$IMAGE/apt/lists" -o "Dir::Cache=$IMAGE/apt/cache"
    -o Debug::NoLocking=1 -o APT::Sandbox::User=root)
apt-get "${private[@]}" update
apt-get "${private[@]}" install --yes --download-only --no-install-recommends \
    {qemu-system-{x86,common,data},seabios}/bookworm-backports
for package in apt/cache/archives/*.deb; do dpkg-deb --extract "$package" host; done

kernel=$(apt-cache "${private[@]:1}" depends linux-image-amd64 | grep -om1 'linux-image-[0-9].*amd64')
(cd apt && apt-get "${private[@]}" download "$kernel" busybox-static kmod udev)
dpkg-deb --fsys-tarfile apt/linux-image-*.deb |
    tar -x -C guest/kernel --exclude=sound --exclude=gpu --exclude=wireless --exclude=media
for package in apt/{busybox-static,kmod,udev}_*.deb; do dpkg-deb --extract "$package" tools; done
cp -a tools/{bin,sbin,lib} guest/usr
cp guest/kernel/boot/vmlinuz-* vmlinuz

version=${kernel#linux-image-}
(exec -a depmod tools/bin/kmod --basedir guest/kernel "$version")
(exec -a modprobe tools/bin/kmod --dirname guest/kernel --set-version "$version" --all --show-depends \
    virtio_pci 9pnet_virtio 9p overlay) | awk '$1 == "insmod" && !seen[$2]++ { print $2 }' >modules
xargs cp -t initramfs/modules <modules
xargs -n1 basename <modules >initramfs/order
cp tools/bin/busybox initramfs/bin
install "$init" initramfs/init
(cd initramfs && find . | bin/busybox cpio -o -H newc) >initramfs.cpio
touch .complete
