#!/usr/bin/env bash
# Usage: release-check.sh [PART]...
# Runs all tests of every guest, the soak and the fuzzers on the build that ships.
# It prints a line for each part, keeps the output in target/release-check/PART.log, and exits with 1
# if any part failed. The parts are:
#
#   debian-12 debian-13 kernel-6.12 ubuntu directory selinux   guests with the Debian package
#   arm64    a guest with the package for arm64
#   static   a guest with the static programs
#   soak     see soak.sh
#   fuzz     see fuzz.sh; it needs an instrumented build of the same source
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
cd "$project"

all=(debian-12 debian-13 kernel-6.12 ubuntu directory selinux arm64 static soak fuzz)
(($#)) || set -- "${all[@]}"
for part; do
    if ! printf '%s\n' "${all[@]}" | grep -xF -e "$part" >/dev/null; then
        echo "$0: there is no part \"$part\"; choose from: ${all[*]}" >&2
        exit 2
    fi
done

# The caller's environment must change neither the build nor the guest.
unset "${!CARGO_PROFILE_@}" RUSTFLAGS CARGO_ENCODED_RUSTFLAGS CARGO_BUILD_RUSTFLAGS CARGO_BUILD_TARGET \
    ARCH VERSION BIN_DIR GUEST_{ARCH,DEBIAN,KERNEL,PACKAGE,VARIANT}

# guest [VARIABLE=VALUE]...: only the first call has to compile anything for the package.
guest() {
    local package
    package=$(scripts/build-deb.sh) && env GUEST_PACKAGE="$package" "$@" scripts/guest.sh
}

soak() {
    scripts/soak.sh || return
    [[ -x target/storage/bin/minio ]] && return
    echo 'The soak ran without the archive. Install micromamba, which brings the storage server.'
    return 1
}

# bash ignores `set -e` in a function whose status is tested, so each step is checked.
run() {
    case $1 in
    debian-12) guest ;;
    debian-13) guest GUEST_DEBIAN=13 ;;
    kernel-6.12) guest GUEST_KERNEL=6.12 ;;
    ubuntu | directory | selinux) guest GUEST_VARIANT="$1" ;;
    # guest.sh cross-builds the package, and cargo builds the soak's programs, with the release profile.
    arm64) GUEST_ARCH=arm64 scripts/guest.sh ;;
    soak) soak ;;
    static) scripts/build-static.sh && BIN_DIR=$target/$(rustc -vV | sed -n 's/^host: //p')/release scripts/guest.sh ;;
    fuzz) scripts/fuzz.sh ;;
    esac
}

logs=$target/release-check
mkdir -p "$logs"
status=0
for part; do
    SECONDS=0 result=passed
    run "$part" </dev/null >"$logs/$part.log" 2>&1 || result=FAILED status=1
    took=$SECONDS
    printf '%-12s %s %4d min %02d s  %s\n' "$part" $result $((took / 60)) $((took % 60)) "$logs/$part.log"
done
exit $status
