#!/usr/bin/env bash
# Builds the programs of each earlier release into target/released/RELEASE, for the tests of an upgrade.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"

# build_release RELEASE COMMIT
build_release() {
    local out=$target/released/$1 work=$target/released/work
    [[ -x $out/sessionctl ]] && return
    [[ -e $project/.git ]] && install_packages git
    # A source archive has no history, and a shallow clone lacks this commit.
    if ! git -C "$project" cat-file -e "$2^{commit}" 2>/dev/null; then
        echo "*** SKIPPED: release $1 is not built, since commit $2 is not here. The tests of an upgrade from it will skip. ***" >&2
        return
    fi
    install_toolchain
    rm -rf "$out" "$work"
    mkdir -p "$out/source" "$work/debug"
    git -C "$project" archive "$2" | tar -x -C "$out/source"
    # A copy of our own build's libraries saves compiling them again.
    [[ -d $target/debug/deps ]] && cp -a "$target"/debug/{deps,build,.fingerprint} "$work/debug"
    rm -rf "$work"/debug/.fingerprint/session-wrapper-*
    cargo build --manifest-path "$out/source/Cargo.toml" --locked --bins --target-dir "$work"
    cp "$work"/debug/{session-wrapper,session-authd,sessionctl} "$out"
    rm -rf "$work"
}

build_release 0.1 3b3d13b
build_release 0.2 d2351ba
