#!/usr/bin/env bash
# Usage: build-rpm.sh [BIN_DIR]
# Makes target/session-wrapper-VERSION-1.ARCH.rpm and prints its path. Without BIN_DIR it builds the
# programs first. They need a C library at least as new as this machine's. OUT_DIR and VERSION
# override the output directory and the version.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
umask 022

command -v rpmbuild >/dev/null || install_packages rpm
if (($#)); then bin=$(realpath "$1"); else build release; fi
version=${VERSION:-$("$bin/sessionctl" --version | cut -d ' ' -f 2)}
out=$(realpath "${OUT_DIR:-$target}")

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
DESTDIR=$work/root PREFIX=/usr "$project/scripts/install.sh" "$bin"
find "$work/root/usr/share/man" -type f -exec gzip -9n {} +
mv "$work"/root/usr/share/zsh/{vendor-completions,site-functions}
install -D -m 644 "$project/LICENSE" "$work/root/usr/share/licenses/session-wrapper/LICENSE"

rpmbuild --quiet -bb --define "_topdir $work/rpm" --define "staged $work/root" \
    --define "package_version ${version//-/\~}" --define '_binary_payload w3.gzdio' \
    "$project/packaging/rpm/session-wrapper.spec" >&2
package=$(echo "$work"/rpm/RPMS/*/*.rpm)
mv "$package" "$out"
echo "$out/${package##*/}"
