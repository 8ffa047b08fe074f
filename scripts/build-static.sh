#!/usr/bin/env bash
# Usage: build-static.sh [RUST_TARGET]
# Makes target/session-wrapper-static.tar.gz, which needs no library on the host, and prints its
# path. Unpack it there and run scripts/install.sh. For aarch64-unknown-linux-gnu this installs the
# cross compilers. Any other foreign target needs its Rust standard library and a C cross compiler.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"

install_toolchain
triple=${1:-$(rustc -vV | sed -n 's/^host: //p')}
[[ $triple != "$arm64_triple" ]] || install_arm64_toolchain
# With --target, RUSTFLAGS does not apply to build scripts and procedural macros.
RUSTFLAGS='-C target-feature=+crt-static' cargo build --manifest-path "$project/Cargo.toml" \
    --locked --release --bins --target "$triple"

archive=$target/session-wrapper-static.tar.gz
tar -czf "$archive" --owner=0 --group=0 --mode=go-w \
    --transform 's|^sess|bin/&|' --transform 's|^|session-wrapper/|' \
    -C "$target/$triple/release" session-wrapper session-authd sessionctl \
    -C "$project" scripts/install.sh packaging docs README.md CHANGELOG.md CONTRIBUTING.md SECURITY.md LICENSE
echo "$archive"
