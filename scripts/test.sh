#!/usr/bin/env bash
# Usage: test.sh [TEST_NAME_FILTER]...
# Installs what the tests need and runs them, as root in private namespaces. Without a filter it
# also builds the static archive, which some tests need, and runs the demos.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
cd "$project"

install_test_tools
install_sudo_rs
# Much of a build uses only one processor, so these two are prepared meanwhile.
(install_single_binary_coreutils; install_storage_servers) &
preparing=$!
build debug
if (($#)); then
    wait $preparing
    as_root_in_cargo test --locked -- "$@"
    exit
fi
scripts/build-static.sh
wait $preparing
# The tests spend part of their time waiting.
as_root_in_cargo test --locked -- --include-ignored --test-threads $(($(nproc) + 1))
for demo in demo/ssh-login.sh demo/archive.sh demo/allow-all-*.sh; do
    echo "=== $demo"
    "$demo" </dev/null
done
