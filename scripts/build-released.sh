#!/usr/bin/env bash
# Builds the programs of the last release into target/released/bin, for the test of an upgrade.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"

release=3b3d13b
out=$target/released
[[ -x $out/bin/sessionctl ]] && exit
install_toolchain
install_packages git
rm -rf "$out"
mkdir -p "$out"/{bin,source}
git -C "$project" archive "$release" | tar -x -C "$out/source"
# A copy of our own build's libraries saves compiling them again.
mkdir -p "$out/target/debug"
[[ -d $target/debug/deps ]] && cp -a "$target"/debug/{deps,build,.fingerprint} "$out/target/debug"
rm -rf "$out"/target/debug/.fingerprint/session-wrapper-*
cargo build --manifest-path "$out/source/Cargo.toml" --locked --bins --target-dir "$out/target"
cp "$out"/target/debug/{session-wrapper,session-authd,sessionctl} "$out/bin"
rm -rf "$out/target"
