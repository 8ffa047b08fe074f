#!/usr/bin/env bash
# Measures the cost of supervision, in a sandbox, on a release build. See docs/performance.md.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
cd "$project"

install_toolchain
install_test_tools
install_packages bubblewrap time
install_storage_servers
as_root_in_cargo bench --locked --bench speed -- "$@"
