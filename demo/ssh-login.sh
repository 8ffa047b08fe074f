#!/usr/bin/env bash
# A supervised login through a real sshd, on a throwaway host made of private namespaces.
set -euo pipefail
# shellcheck source=demo/common.sh
source "$(dirname "$0")/common.sh"

if [[ ${1:-} != --inside ]]; then
    # shellcheck source=scripts/setup.sh
    source "$(dirname "$0")/../scripts/setup.sh"
    install_sandbox_tools
    build debug
    as_root "$project/scripts/sandbox.sh" "$bin" /run/project/demo/ssh-login.sh --inside
    exit
fi

install -m 644 /run/project/demo/{commands,agent}.yaml /etc/session-wrapper
cp -r /run/project/packaging/roles /etc/session-wrapper
setsid session-authd 2>/run/authd.log &
await_daemon /run/authd.log
start-sshd
eval "$(ssh-agent)" >/dev/null
ssh-add -q

printf '\nThe user netop has the wrapper as login shell. demo/commands.yaml gives them the\nnetwork operator role from the package.\n'
show 0 'ssh -n netop@localhost sudo tail -n 1 /var/log/sshd.log'
show 1 'ssh -n netop@localhost sudo tail -n 1 /var/log/../../etc/shadow'
show 1 'ssh -n netop@localhost sudo -s'
show 1 'ssh -n netop@localhost sudo LD_PRELOAD=/tmp/x.so tail -n 1 /var/log/sshd.log'
show 126 'ssh -n netop@localhost rm .profile'

printf '\nBy demo/agent.yaml, the forwarded key may log in to known hosts, and do nothing else.\n'
show 0 'ssh -n -A netop@localhost ssh plain@localhost whoami'
show 255 'ssh -n -A netop@localhost ssh-keygen -Y sign -n file -f /etc/ssh/authorized_keys .profile'

show 0 "sessionctl log | grep -v -e allowlist -e ' log[io]' | cut -d ' ' -f 3-"

if [[ -t 0 ]] && read -r -p $'\nTry the supervised shell yourself? [Y/n] ' answer && [[ $answer != [nN]* ]]; then
    echo 'Try ls, sudo ip addr, sudo sh, rm or sessionctl list. Leave with "exit".'
    ssh -A netop@localhost || true
    show 0 'sessionctl log -n 20'
fi
