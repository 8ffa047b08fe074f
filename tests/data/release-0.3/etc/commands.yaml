version: 2
rules:
  - { name: reason, match: { command: sessionctl }, action: allow }
  - { name: ask, match: { run_as: root, command: echo, env: [MODE] }, action: approve, approvers: leads }
  - { name: dba, match: { group: dba, run_as: root, command: whoami }, action: allow }
