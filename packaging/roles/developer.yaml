# Developer role: run anything under one's own account, with a record of each command, and nothing as another user.
# It applies to the group `developers`. To choose other groups, set the list `developers` in the including file.
#
# Members run their own code, so a deny rule cannot keep a program from them. What they start through cron, at or a
# systemd user unit runs outside the login: keep the gate on, and turn the kernel layer on to record it.
#
# strace and gdb also need this block at the end of config.toml:
#   [[match]]
#   group = "developers"
#   debuggers = true
version: 2
self_contained: true
additive: true
include: base.yaml

lists:
  developers: [developers]

rules:
  # sudoedit and some options of sudo act as root without starting a command that the rules could see. Another role's
  # `run_as` still permits the sudo that leads to its commands. chsh would end supervision.
  - name: anything-as-oneself
    match:
      group: $developers
      except: { command: ["*/sudo", "*/sudo-rs", "*/sudo.ws", "*/sudoedit*", "*/su", "*/doas", "*/pkexec", "*/chsh"] }
    action: allow

tests:
  - { groups: $developers, run: python3 -c pass, expect: allow, rule: anything-as-oneself }
  - { groups: $developers, run: touch notes, expect: allow }
  - { groups: $developers, run: sudo id, expect: deny }
  - { groups: $developers, run: sudo -u daemon id, expect: deny }
  - { groups: $developers, run: sudo -g adm id, expect: deny }
  - { groups: $developers, run: sudo -e /etc/motd, expect: deny }
  - { groups: $developers, run: sudoedit /etc/motd, expect: deny }
  - { groups: $developers, run: su -c id, expect: deny }
  - { groups: $developers, run: chsh -s /bin/sh, expect: deny }
  - { run: python3 -c pass, expect: deny }
