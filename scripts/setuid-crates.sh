#!/usr/bin/env bash
# Prints the other projects' crates that the setuid program is built from, with the features that a
# build of all three programs gives them. src/wrapper/crates.txt has to say the same.
set -euo pipefail
cd "$(dirname "$0")/.."

below_the_wrapper() {
    cargo tree --locked --target x86_64-unknown-linux-gnu --edges "$1" --prefix depth --no-dedupe --package session-wrapper |
        awk '/^1[a-z]/ { inside = $1 == "1session-wrapper-setuid" } inside { sub(/^[0-9]+/, ""); print $1 }' |
        grep -v '^session-wrapper' | LC_ALL=C sort -u
}

linked=$(below_the_wrapper normal,no-proc-macro)
echo "# Linked into the setuid program: $(wc -l <<<"$linked")"
echo "$linked"
echo '# Macros, and what they use while it is compiled:'
below_the_wrapper normal | grep -vxF "$linked"
