# shellcheck shell=bash
# Makes netop a shared account, and puts its people's keys into /root/keys. `login-with KEY COMMAND`
# logs in with one, to netop or to the account in $to. $1 is the file of the keys that sshd accepts.
set -eu
mkdir -p /root/keys
cd /root/keys
for name in ann bob cat ci stranger ca; do ssh-keygen -qt ed25519 -N '' -C "$name" -f "$name"; done
ssh-keygen -qt ecdsa -N '' -C dan -f dan
ssh-keygen -qs ca -I ci-42 -n netop,dba,leads -V +1h ci.pub
{ cat {ann,bob,cat,stranger}.pub; echo "cert-authority,principals=\"netop\" $(<ca.pub)"; } >>"$1"
cat >/etc/session-wrapper/people.yaml <<END
version: 1
shared_accounts: [netop]
people:
  ann: { groups: [dba], keys: ["$(<ann.pub)"] }
  bob: { groups: [dba, leads], keys: ["$(<bob.pub)"] }
  cat: { keys: ["$(<cat.pub)"] }
  dan: { groups: [leads], keys: ["$(<dan.pub)"] }
authorities:
  - { key: "$(<ca.pub)", groups: [dba] }
END
cat >/usr/local/bin/login-with <<'END'
#!/bin/bash
exec ssh -i "/root/keys/$1" -o IdentitiesOnly=yes -o StrictHostKeyChecking=no -o LogLevel=ERROR \
    -o KexAlgorithms=curve25519-sha256 -l "${to:-netop}" localhost "${@:2}"
END
chmod 755 /usr/local/bin/login-with
