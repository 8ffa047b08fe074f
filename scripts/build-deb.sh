#!/usr/bin/env bash
# Usage: build-deb.sh [BIN_DIR]
# Makes target/session-wrapper_VERSION_ARCH.deb and prints its path. Without BIN_DIR it builds the
# programs first. ARCH=arm64 cross-builds for arm64. OUT_DIR and VERSION override the output
# directory and the version. The maintainer is taken from DEBFULLNAME and DEBEMAIL, or else from
# git's configuration, or else from the account.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
umask 022

install_packages dpkg-dev
architecture=${ARCH:-$(dpkg --print-architecture)}
if [[ $architecture == "$(dpkg --print-architecture)" ]]; then
    (($#)) || build release
elif [[ $architecture == arm64 ]]; then
    install_toolchain
    install_arm64_toolchain
    # sessionctl writes the man pages.
    install_arm64_emulator
    (($#)) || cargo build --manifest-path "$project/Cargo.toml" --locked --release --bins --target "$arm64_triple"
    bin=$target/$arm64_triple/release
    export DEB_HOST_ARCH=arm64
else
    echo "$0: ARCH=$architecture is not supported: build on such a machine" >&2
    exit 2
fi
if (($#)); then bin=$(realpath "$1"); fi
version=${VERSION:-$("$bin/sessionctl" --version | cut -d ' ' -f 2)}
name=${DEBFULLNAME:-$(git -C "$project" config user.name 2>/dev/null || id -un)}
address=${DEBEMAIL:-$(git -C "$project" config user.email 2>/dev/null || echo "$(id -un)@$(uname -n)")}
maintainer="$name <$address>"
package=$(realpath "${OUT_DIR:-$target}")/session-wrapper_${version}_$architecture.deb

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
# Debian 12 keeps units in /lib, and later releases make that the same place.
DESTDIR=$work/root PREFIX=/usr "$project/scripts/install.sh" "$bin"
mv root/usr/lib root/lib
find root/usr/share/man -type f -exec gzip -9n {} +
printf '%s\n' 'Copyright 2026 the authors of session-wrapper' \
    'Licence: Apache 2.0, in /usr/share/common-licenses/Apache-2.0' >root/usr/share/doc/session-wrapper/copyright
gzip -9n >root/usr/share/doc/session-wrapper/changelog.gz <<END
session-wrapper ($version) unstable; urgency=medium

  * Release $version. See CHANGELOG.md for the steps from an earlier one.

 -- $maintainer  $(date -R -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}")
END
install -D -m 644 "$project/packaging/debian/lintian-overrides" root/usr/share/lintian/overrides/session-wrapper

# dpkg-shlibdeps insists on a source package's control file.
mkdir debian root/DEBIAN
touch debian/control
libraries=$(dpkg-shlibdeps -O root/usr/bin/* 2>/dev/null | sed 's/^shlibs:Depends=//')
install -m 755 "$project"/packaging/debian/{postinst,prerm,postrm} root/DEBIAN
install -m 644 "$project/packaging/debian/triggers" root/DEBIAN
(cd root && find etc -type f -printf '/%p\n' | sort >DEBIAN/conffiles && find usr lib -type f -exec md5sum {} + >DEBIAN/md5sums)
cat >root/DEBIAN/control <<END
Package: session-wrapper
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk root | cut -f 1)
Depends: passwd, libpam-modules${libraries:+, $libraries}
Suggests: openssh-server
Section: admin
Priority: optional
Description: authorize and record every command run over SSH
 A login shell that asks local rules or a TACACS+ server before each exec,
 keeps an audit log, and guards the forwarded SSH agent.
 Installing it supervises nobody: see "sessionctl enable".
END
dpkg-deb --root-owner-group -Zgzip --build root "$package" >&2
echo "$package"
