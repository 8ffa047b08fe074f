# shellcheck shell=bash
# Functions that the demos share. Each demo checks its own results, and fails if they are wrong.

# show STATUS COMMAND: prints the command and runs it. It has to end with STATUS.
show() {
    local status=0
    printf '\n$ %s\n' "$2"
    eval "$2" 2>&1 || status=$?
    if ((status != $1)); then
        echo "The demo expected status $1 here, and got $status." >&2
        exit 1
    fi
}

# await_daemon LOG: returns once the daemon that was started last is listening.
await_daemon() {
    until grep -qs 'listening on' "$1"; do
        kill -0 $! 2>/dev/null || { cat "$1" >&2 && exit 1; }
        sleep 0.02
    done
}

# Builds, and starts a daemon that allows everything in a temporary directory. It needs no root.
# Afterwards `supervised` runs a command under the wrapper, and `audit` shows the log.
start_allow_all() {
    # shellcheck source=scripts/setup.sh
    source "$(dirname "${BASH_SOURCE[0]}")/../scripts/setup.sh"
    build debug
    scratch=$(mktemp -d)
    echo 'default_action: allow' >"$scratch/rules.yaml"
    touch "$scratch/empty.toml"
    "$bin/session-authd" --config "$scratch/empty.toml" --listen "$scratch/socket" \
        --policy "$scratch/rules.yaml" --state-dir "$scratch" 2>"$scratch/log" &
    daemon=$!
    trap 'kill $daemon; wait $daemon; rm -rf "$scratch"' EXIT
    await_daemon "$scratch/log"
}

supervised() {
    env -u SSH_AUTH_SOCK "$bin/session-wrapper" --config "$scratch/empty.toml" --service-endpoint "$scratch/socket" -- "$@"
}

audit() {
    "$bin/sessionctl" --state-dir "$scratch" log "$@"
}
