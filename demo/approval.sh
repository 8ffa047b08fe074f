#!/usr/bin/env bash
# Two people in one account, and an approver who has only ssh-keygen, on a throwaway host.
set -euo pipefail
# shellcheck source=demo/common.sh
source "$(dirname "$0")/common.sh"

if [[ ${1:-} != --inside ]]; then
    # shellcheck source=scripts/setup.sh
    source "$(dirname "$0")/../scripts/setup.sh"
    install_sandbox_tools
    build debug
    as_root "$project/scripts/sandbox.sh" "$bin" /run/project/demo/approval.sh --inside
    exit
fi

cd /root
for name in operator intern lead; do ssh-keygen -qt ed25519 -N '' -C $name -f $name; done
cat {operator,intern}.pub >>/etc/ssh/authorized_keys
cat >/etc/session-wrapper/people.yaml <<END
version: 1
shared_accounts: [netop]
people:
  operator: { keys: ["$(<operator.pub)"] }
  intern: { keys: ["$(<intern.pub)"] }
  lead: { groups: [leads], keys: ["$(<lead.pub)"] }
END
cp -r /run/project/packaging/roles /etc/session-wrapper
cat >/etc/session-wrapper/commands.yaml <<'END'
version: 2
default_action: deny
include: roles/base.yaml
rules:
  - name: maintenance
    match: { group: netops, run_as: root, command: touch, args: /run/maintenance }
    action: approve
    approvers: [leads]
END
echo 'UsePAM yes' >>/etc/ssh/sshd_config
sessionctl gate on >/dev/null
setsid session-authd 2>/run/authd.log &
await_daemon /run/authd.log
start-sshd

printf '\nEverybody logs in as netop. people.yaml says whose each key is, and no other key gets in.\n'
show 0 'ssh -n -i operator netop@localhost whoami'
show 125 'ssh -n netop@localhost whoami'

printf '\nThis command needs approval.\n'
show 1 'ssh -n -i operator netop@localhost sudo touch /run/maintenance'
id=$(sessionctl approve --json | jq -r '.[0].id')
show 0 "ssh -n -i operator netop@localhost sessionctl request $id | tee request"

printf '\nThe lead has no account here. They get that text by chat, and sign it on their own machine.\n'
show 0 'ssh-keygen -Y sign -n session-wrapper-approval -f lead request'
show 0 "ssh -i operator netop@localhost sessionctl approve $id --signature - <request.sig"

printf '\nThe approval is for the person who asked, once.\n'
show 1 'ssh -n -i intern netop@localhost sudo touch /run/maintenance'
show 0 'ssh -n -i operator netop@localhost sudo touch /run/maintenance'
show 1 "ssh -i operator netop@localhost sessionctl approve $id --signature - <request.sig"

printf '\nThe log names both people, and an auditor can check the signature.\n'
show 0 "sessionctl log --user operator | grep -e request | grep -v sessionctl | cut -d ' ' -f 3-"
sessionctl log --event approval --json >record
echo "lead $(<lead.pub)" >signers
show 0 'jq -j .text record | ssh-keygen -Y verify -f signers -I lead -n session-wrapper-approval -s <(jq -j .signature record)'
