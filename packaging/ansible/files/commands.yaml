version: 2
default_action: deny

include:
  - roles/base.yaml

rules:
  - name: restart-nginx
    match: { run_as: root, command: systemctl, args: restart nginx }
    action: approve
    approvers: [sudo]

tests:
  - { run: ls, expect: allow }
  - { run: sudo systemctl restart nginx, expect: approve }
  - { run: sudo systemctl stop ssh, expect: deny }
