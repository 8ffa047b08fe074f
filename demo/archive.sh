#!/usr/bin/env bash
# Two throwaway hosts ship to an archive in a directory. Root on one of them wipes its state, and an
# auditor still replays that login.
set -euo pipefail
# shellcheck source=demo/common.sh
source "$(dirname "$0")/common.sh"

if [[ ${1:-} != --host ]]; then
    # shellcheck source=scripts/setup.sh
    source "$(dirname "$0")/../scripts/setup.sh"
    install_sandbox_tools
    build debug
    scratch=$(mktemp -d)
    trap 'as_root rm -rf "$scratch"' EXIT
    mkdir "$scratch/archive"
    # Each host gets the directory as its standard input, since it sees nothing else of this machine's /tmp.
    for host in web1 db1; do
        # shellcheck disable=SC2016 # the inner shell expands them
        as_root bash -c 'dir=$1; shift; exec "$@" <"$dir"' - "$scratch" \
            "$project/scripts/sandbox.sh" "$bin" /run/project/demo/archive.sh --host $host
    done
    as_root chown -R "$EUID" "$scratch"

    printf '\n\nBoth hosts are gone now. The auditor has only sessionctl and the archive.\n'
    touch "$scratch/empty.toml"
    sessionctl() { "$bin/sessionctl" --authd-config "$scratch/empty.toml" "$@"; }
    archive=file://$scratch/archive
    show 0 "sessionctl log --archive $archive --typed"
    show 0 "sessionctl search --archive $archive 'root:' | grep db1"
    id=$(sessionctl log --archive "$archive" --host db1 --command head | cut -d ' ' -f 3)
    show 0 "sessionctl replay --archive $archive $id --text | grep root:"
    show 0 "sessionctl verify --archive $archive"
    exit
fi

# Returns once the archive has the record that this host's recording is complete.
await_shipping() {
    until sessionctl log --archive file:///proc/1/fd/0/archive --host "$(hostname)" --json 2>/dev/null |
        grep '"complete":true' >/dev/null; do
        kill -0 $shipper
        ((SECONDS < 120)) || { echo 'The demo gave up waiting for the archive.' >&2 && exit 1; }
        sleep 0.2
    done
}

hostname "$2"
echo "127.0.0.1 $2" >>/etc/hosts
echo "recording = 'output'" >/etc/session-wrapper/config.toml
echo 'default_action: allow' >/etc/session-wrapper/commands.yaml
printf "[archive]\nurl = 'file:///proc/1/fd/0/archive'\n" >/etc/session-wrapper/authd.toml
setsid session-authd </dev/null 2>/run/authd.log &
await_daemon /run/authd.log
daemon=$!
start-sshd </dev/null
sessionctl archive run </dev/null &
shipper=$!

printf '\n\nOn %s:\n' "$2"
if [[ $2 == web1 ]]; then
    show 0 'ssh -n viewer@localhost uptime'
    await_shipping
    kill $daemon $shipper
    wait
    exit
fi
show 0 'ssh -n netop@localhost sudo head -n 1 /etc/passwd'
printf '\nWithin ten seconds, that has left the host.\n'
await_shipping
printf 'Now an intruder with root kills both services, and wipes the evidence.\n'
disown -a
kill -KILL $daemon $shipper
show 0 'rm -r /var/lib/session-wrapper'
show 1 'sessionctl log'
