#!/usr/bin/env bash
# Usage: test.sh [--quick | TEST_NAME_FILTER...]
# Installs what the tests need and runs them, as root in private namespaces. Without an argument it
# also builds the static archive, which one test needs, and runs the demos.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
cd "$project"

# The system tests of the main paths, without the races and the days of work.
quick=(agent:: approvals:: audit_log:: check:: confine:: daemon:: denied:: first_steps:: gate:: identity::
    inheritance:: life_cycle:: naming:: operator:: outage:: people:: permitted:: privilege:: recording::transfers::
    release_0_ robots:: tacacs:: trust:: variables:: verify:: --skip thread_rewrites)

install_test_tools
install_sudo_rs
# Much of a build uses only one processor, so these two are prepared meanwhile.
(install_single_binary_coreutils; install_storage_servers) &
preparing=$!
cargo test --locked --no-run
(($#)) || scripts/build-static.sh
wait $preparing

# The tests spend part of their time waiting.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(nproc) + 1))}
case ${1:-} in
--quick)
    cargo test --locked --lib --test links
    as_root_in_cargo test --locked --test system -- "${quick[@]}"
    ;;
'')
    as_root_in_cargo test --locked
    for demo in demo/ssh-login.sh demo/archive.sh demo/approval.sh demo/robot.sh demo/allow-all-*.sh; do
        echo "=== $demo"
        BIN_DIR=$target/debug "$demo" </dev/null
    done
    ;;
*) as_root_in_cargo test --locked -- "$@" ;;
esac
