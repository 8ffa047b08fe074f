#!/usr/bin/env bash
# A robot finds out why nginx is down, asks before it repairs that, and gets a signed approval, on a throwaway host.
# The report of its login is left in target/robot-report.html.
set -euo pipefail
# shellcheck source=demo/common.sh
source "$(dirname "$0")/common.sh"

if [[ ${1:-} != --inside ]]; then
    # shellcheck source=scripts/setup.sh
    source "$(dirname "$0")/../scripts/setup.sh"
    install_sandbox_tools
    install_packages jq
    install_stopped_server nginx-light nginx
    build debug
    as_root "$project/scripts/sandbox.sh" "$bin" /run/project/demo/robot.sh --inside 2>&1 |
        sed -e "/^<!DOCTYPE/I,\${w $target/robot-report.html" -e 'd}'
    printf '\nThe report is in %s\n' "$target/robot-report.html"
    exit
fi

cd /root
ssh-keygen -qt ed25519 -N '' -C lead -f lead
groupadd -f investigators
useradd -m -s /usr/local/bin/session-wrapper -G investigators -p '*' robot
echo 'robot ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/robot
cp -r /run/project/packaging/roles /etc/session-wrapper
printf '%s\n' 'version: 2' 'default_action: deny' 'include: roles/investigator.yaml' >/etc/session-wrapper/commands.yaml
printf '%s\n' 'version: 1' 'shared_accounts: []' 'people:' "  lead: { groups: [approvers], keys: ['$(<lead.pub)'] }" >/etc/session-wrapper/people.yaml
printf '%s\n' 'recording = "output"' 'recording_notice = ""' '[[match]]' 'group = "investigators"' 'network = false' \
    >/etc/session-wrapper/config.toml
setsid session-authd 2>/run/authd.log &
await_daemon /run/authd.log
setsid sessionctl kernel run &
until [[ -S /run/session-wrapper/network.sock ]]; do sleep 0.02; done
start-sshd

# The fault: a forgotten program has the port.
rm -rf /etc/nginx/{sites-enabled,conf.d}/*
install -d -m 750 /var/log/nginx
echo 'server { listen 127.0.0.1:80; return 200 welcome; }' >/etc/nginx/conf.d/site.conf
perl -MIO::Socket::INET -e '$0 = "old-preview"; my $port = IO::Socket::INET->new(LocalAddr => "127.0.0.1:80", Listen => 1); sleep' &
disown
until ss -ltn | grep -q ':80 '; do sleep 0.02; done
nginx 2>/dev/null || true

# The lead gets each request by chat, and signs it on their own machine. Here the chat is a directory.
install -d -o robot /tmp/chat
lead() {
    until [[ -s /tmp/chat/request ]]; do sleep 0.1; done
    local id
    id=$(grep -om1 '\b[0-9a-f]\{12\}\b' /tmp/chat/request)
    ssh-keygen -q -Y sign -n session-wrapper-approval -f lead </tmp/chat/request >request.sig
    sessionctl approve "$id" --signature request.sig >/dev/null
}
lead &

{
    declare -f show
    cat <<'END'
printf '\nThe robot has no network, but it can look.\n'
show 1 ': </dev/tcp/127.0.0.1/80'
show 0 'sudo tail -n 2 /var/log/nginx/error.log'
show 0 'sudo ss -ltnp sport = :80'
pid=$(sudo lsof -t -i :80)
show 0 "sudo ps -o user,lstart,cmd -p $pid"

printf '\nIt reads no secret, and is told why.\n'
show 1 'sudo cat /etc/shadow'

printf '\nThe repair needs approval, so it asks and waits.\n'
cd /
show 0 'sessionctl reason "old-preview has port 80, so nginx cannot start"'
repair="sudo sh -c 'kill $pid && nginx'"
show 1 "$repair"
show 0 'sessionctl why --json | tail -n 1 | jq "{state, command, args, request, next}"'
id=$(sessionctl why --json | tail -n 1 | jq -r .request)
show 0 "text=\$(sessionctl request $id); echo \"\$text\" >/tmp/chat/request; cat /tmp/chat/request"
show 0 "sessionctl request $id --wait 60"
show 0 "$repair"
show 0 'sudo ss -ltnp sport = :80 | grep nginx'
END
} | ssh -T robot@localhost bash

printf '\nThe log and the report have all of it.\n'
until sessionctl log --event network | grep -q robot; do sleep 0.1; done
show 0 "sessionctl log --user robot | grep -e '| as root' -e 'packets refused' | grep -v '\[after ' | cut -d ' ' -f 4- | cut -c -150"
session=$(sessionctl log --user robot --event session_start --json | jq -r .session)
sessionctl report "$session" >report.html
for text in 'Address already in use' /etc/shadow 'for approval by approvers' 'approved by lead'; do
    grep -qF "$text" report.html || { echo "The report lacks: $text" >&2 && exit 1; }
done
cat report.html
