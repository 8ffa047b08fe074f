#!/usr/bin/env bash
# Usage: fuzz.sh [SECONDS [TARGET]...]
# Runs libFuzzer on each parser, for three minutes by default. An input that breaks a parser is
# saved beside its seeds in tests/data/fuzz, where it becomes a regression test.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
cd "$project"

seconds=${1:-180}
names=("${@:2}")
((${#names[@]})) || mapfile -t names < <(ls tests/data/fuzz)
install_toolchain
install_packages g++
triple=$(rustc -vV | sed -n 's/^host: //p')
flags='--cfg fuzzing -C opt-level=2 -C passes=sancov-module'
for option in level=4 inline-8bit-counters pc-table trace-compares; do
    flags+=" -C llvm-args=-sanitizer-coverage-$option"
done
RUSTFLAGS=$flags cargo build --locked --example fuzz --target "$triple" --target-dir "$target/fuzz"

for name in "${names[@]}"; do
    mkdir -p "$target/fuzz/corpus/$name"
    echo "=== $name"
    FUZZ_TARGET=$name "$target/fuzz/$triple/debug/examples/fuzz" -max_total_time="$seconds" -timeout=20 -max_len=2048 \
        -verbosity=0 -print_funcs=0 -print_final_stats=1 -artifact_prefix="tests/data/fuzz/$name/" "$target/fuzz/corpus/$name" "tests/data/fuzz/$name"
done
