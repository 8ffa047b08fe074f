#!/usr/bin/env bash
# Usage: test.sh [TEST_NAME_FILTER]...
# Installs what the tests need and runs them, as root in private namespaces. Without a filter it
# also builds the static archive and the earlier releases, which some tests need, and runs the
# demos.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
cd "$project"

install_test_tools
install_sudo_rs
install_single_binary_coreutils
install_storage_servers
build debug
if (($#)); then
    as_root_in_cargo test --locked -- "$@"
    exit
fi
scripts/build-static.sh
scripts/build-released.sh
as_root_in_cargo test --locked -- --include-ignored
for demo in demo/ssh-login.sh demo/archive.sh demo/allow-all-*.sh; do
    echo "=== $demo"
    "$demo" </dev/null
done
