#!/bin/sh
# Usage: image.sh early ROOT | image.sh late ROOT OUT_DIR | image.sh label ROOT
# What scripts/guest.sh changes in a stock Debian: enough to boot it and to log in.
set -eu
root=$2

if [ "$1" = early ]; then
    # Leave out unneeded drivers, which are slow to unpack under emulation.
    mkdir -p "$root/etc/initramfs-tools/conf.d" "$root/usr/share/initramfs-tools/modules.d"
    printf '%s\n' MODULES=list RESUME=none >"$root/etc/initramfs-tools/conf.d/guest"
    printf '%s\n' virtio_pci virtio_blk ext4 crc32c_generic >"$root/usr/share/initramfs-tools/modules.d/guest"
    exit
fi

if [ "$1" = label ]; then
    # The files get their SELinux labels here, since an emulated guest would take minutes for that.
    [ -e "$root/etc/selinux/default" ] || exit 0
    sed -i 's/^SELINUX=.*/SELINUX=enforcing/' "$root/etc/selinux/config"
    chroot "$root" setfiles -m -F /etc/selinux/default/contexts/files/file_contexts /
    exit
fi

echo guest >"$root/etc/hostname"
echo '127.0.0.1 localhost guest' >"$root/etc/hosts"
: >"$root/etc/resolv.conf"
printf '%s\n' '[Match]' 'Name=en*' '[Network]' 'Address=10.0.2.15/24' 'LinkLocalAddressing=no' \
    >"$root/etc/systemd/network/guest.network"
chroot "$root" systemctl --quiet enable systemd-networkd
chroot "$root" systemctl --quiet mask systemd-networkd-wait-online apt-daily.timer apt-daily-upgrade.timer
install -D -m 600 "$3/key.pub" "$root/root/.ssh/authorized_keys"
cp "$root"/boot/vmlinuz-* "$3/kernel"
cp "$root"/boot/initrd.img-* "$3/initrd"
