#!/usr/bin/env bash
# Usage: guest.sh [TEST_NAME_FILTER]...   runs the tests of tests/guest
#        guest.sh --image                 only builds the image, and prints its directory
#        guest.sh --boot PORT             runs a guest with sshd on 127.0.0.1:PORT, until standard
#                                         input ends; the image's directory has root's key
#
# The guest is a stock Debian under QEMU, with Debian's kernel, systemd, PAM and Yama. It has no
# outside network, and forgets every change when it ends. Building the image needs root.
#
#   GUEST_DEBIAN    12 (default) or 13
#   GUEST_KERNEL    for Debian 12: 6.1 (default) or 6.12, which is the kernel of Debian 13
#   GUEST_ARCH      amd64 (default) or arm64
#   GUEST_VARIANT   a Debian 13 that differs from the stock one:
#                     ubuntu      has sudo-rs and uutils in place of sudo and GNU's coreutils
#                     directory   has SSSD and OpenLDAP
#                     selinux     enforces Debian's SELinux policy
#   GUEST_CACHE     where images are kept (default: target/guest)
#   BIN_DIR         the three programs to package and install (default: a debug build; for arm64, a release build)
#   GUEST_PACKAGE   a finished package to install instead
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"

arch=${GUEST_ARCH:-amd64}
variant=${GUEST_VARIANT:-}
export GUEST_DEBIAN=${GUEST_DEBIAN:-${variant:+13}}
: "${GUEST_DEBIAN:=12}"
case $arch in
amd64) qemu_package=qemu-system-x86 console=ttyS0 qemu=(qemu-system-x86_64 -machine q35) ;;
# This processor also runs 32-bit programs.
arm64) qemu_package=qemu-system-arm console=ttyAMA0 qemu=(qemu-system-aarch64 -machine virt -cpu cortex-a72) ;;
*) echo "$0: GUEST_ARCH=$arch is not supported" >&2 && exit 2 ;;
esac
case $GUEST_DEBIAN-${GUEST_KERNEL:-} in
12- | 12-6.1) suite=bookworm kernel=6.1 kernel_package=linux-image-$arch ;;
12-6.12) suite=bookworm kernel=6.12 kernel_package=linux-image-6.12-$arch ;;
13- | 13-6.12) suite=trixie kernel=6.12 kernel_package=linux-image-$arch ;;
*) echo "$0: GUEST_DEBIAN=$GUEST_DEBIAN with GUEST_KERNEL=${GUEST_KERNEL:-} is not supported" >&2 && exit 2 ;;
esac
packages=$kernel_package,systemd-sysv,udev,dbus,dbus-user-session,libpam-systemd,login,openssh-server,sudo,procps,tmux,cron,zsh
packages+=,at,bash-completion,git,iproute2,iputils-ping,less,man-db,python3,vim-tiny
[[ $suite == bookworm ]] || packages+=,sudo-rs,opendoas,pkexec,polkitd,apparmor,tcpdump,nginx,redis-server,nftables,lsof,psmisc
options="root=/dev/vda rw console=$console no_timer_check quiet"
case $GUEST_DEBIAN-$variant in
12- | 13- | 13-ubuntu) ;;
13-directory) packages+=,slapd,ldap-utils,sssd-ldap,sssd-tools,libnss-sss,libpam-sss ;;
13-selinux) packages+=,selinux-policy-default,auditd options+=' security=selinux' ;;
*) echo "$0: GUEST_DEBIAN=$GUEST_DEBIAN with GUEST_VARIANT=$variant is not supported" >&2 && exit 2 ;;
esac
setup=$project/tests/guest/image.sh
image=${GUEST_CACHE:-$target/guest}/$arch-$suite-$kernel-$(cat "$setup" - <<<"$packages" | sha256sum | cut -c -12)

build_image() {
    install_packages mmdebstrap e2fsprogs openssh-client "$qemu_package"
    mkdir -p "$(dirname "$image")"
    exec {lock}>"$image.lock"
    flock "$lock"
    if [[ ! -d $image ]]; then
        echo "Building the guest's image in $image" >&2
        if [[ $arch == arm64 ]]; then
            install_arm64_emulator
            install_packages arch-test
        fi
        local draft=$image.draft
        as_root rm -rf --one-file-system "$draft"
        mkdir "$draft"
        ssh-keygen -q -t ed25519 -N '' -C guest -f "$draft/key"
        # shellcheck disable=SC2016 # mmdebstrap gives its hooks the root directory as $1
        as_root env SETUP="$setup" DRAFT="$draft" unshare --mount mmdebstrap --quiet --variant=apt \
            --architectures="$arch" --include="$packages" \
            --essential-hook='sh "$SETUP" early "$1"' --customize-hook='sh "$SETUP" late "$1" "$DRAFT"' \
            "$suite" "$draft/root" >&2
        as_root sh "$setup" label "$draft/root" >&2
        as_root mke2fs -q -t ext4 -d "$draft/root" "$draft/disk" 4G >&2
        as_root rm -rf --one-file-system "$draft/root"
        as_root chown -R "$UID" "$draft"
        mv "$draft" "$image"
    fi
    exec {lock}>&-
}

boot() {
    # Emulation needs no /dev/kvm, so the guest behaves the same on every machine.
    "${qemu[@]}" -accel tcg -smp 2 -m 1536 -nodefaults -display none -serial stdio \
        -kernel "$image/kernel" -initrd "$image/initrd" -append "$options" \
        -drive "file=$image/disk,format=raw,if=virtio,snapshot=on" -device virtio-rng-pci \
        -netdev "user,id=net,restrict=on,hostfwd=tcp:127.0.0.1:$1-:22" -device virtio-net-pci,netdev=net,romfile= \
        </dev/null &
    trap 'kill $! 2>/dev/null' EXIT
    cat >/dev/null
}

build_image
case ${1:-} in
--image) echo "$image" ;;
--boot) boot "${2:?--boot needs a port}" ;;
*)
    cd "$project"
    install_toolchain
    install_packages dpkg-dev
    if [[ $variant == ubuntu ]]; then
        install_sudo_rs
        install_uutils
    fi
    if [[ $arch == arm64 ]]; then
        install_packages gcc-aarch64-linux-gnu libc6-dev-arm64-cross gcc-arm-linux-gnueabihf
        GUEST_PACKAGE=${GUEST_PACKAGE:-$(ARCH=arm64 scripts/build-deb.sh ${BIN_DIR:+"$BIN_DIR"})}
        export GUEST_PACKAGE
    fi
    cargo test --locked --test guest -- "$@"
    ;;
esac
