version: 2
default_action: deny
include: roles/network-operator.yaml
rules:
  - name: sign-files
    match: { command: ssh-keygen }
    action: allow
  - name: no-removing
    match: { command: rm }
    action: deny
    message: Ask the on-call engineer.
tests:
  - { groups: [netops], run: sudo tail -n 1 /var/log/sshd.log, expect: allow }
  - { groups: [netops], run: "sudo sh -c 'read x </etc/shadow'", expect: deny }
