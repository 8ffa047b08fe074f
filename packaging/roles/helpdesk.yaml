# Helpdesk role: read logs and the status of services as root, without changing anything.
# It applies to the group `helpdesk`. To choose other groups, set the list `helpdesk` in the including file.
version: 2
self_contained: true
include: base.yaml

lists:
  helpdesk: [helpdesk]

rules:
  # No pager is permitted here, because `less` as root can open any file.
  - name: read-logs
    match:
      group: $helpdesk
      run_as: root
      command: [tail, head]
      options: ["-n [0-9+]*", "-c [0-9+]*", -f, -F, -q, "-[0-9]", "-[0-9][0-9]", "-[0-9][0-9][0-9]"]
      args: /var/log/*
    action: allow
  - name: show-logs
    match: { group: $helpdesk, run_as: root, command: [cat, ls], options: [-l, -a, -h, -t, -r], args: [/var/log, /var/log/*] }
    action: allow
  - name: search-logs
    match: { group: $helpdesk, run_as: root, command: grep, options: [-i, -v, -c, -n, -w, -E, -F, "-A [0-9]*", "-B [0-9]*",
      "-C [0-9]*"], args: "* /var/log/*" }
    action: allow
  # systemd runs its pager in a mode in which it cannot open other files or start programs.
  - name: read-journal
    match:
      group: $helpdesk
      run_as: root
      command: journalctl
      options: ["-u *", "-n [0-9]*", "-p *", "-S *", "-U *", "-o *", "-t *", "-g *", -b, "-b ~^-?[0-9]+$", -f, -r, -e, -k, -x, -q,
        --no-pager, --list-boots]
      args: ""
    action: allow
    starts: [less]
  - name: service-status
    match:
      group: $helpdesk
      run_as: root
      command: systemctl
      options: [--no-pager, -l, -q, "-n [0-9]*"]
      args: [status, "status *", "is-active *", "is-enabled *", "is-failed *"]
    action: allow
    starts: [less]
  - name: kernel-messages
    match: { group: $helpdesk, run_as: root, command: dmesg, options: [-T, -w, "-l *"], args: "" }
    action: allow
  - name: sockets
    match: { group: $helpdesk, run_as: root, command: ss, options: [-t, -u, -x, -l, -a, -n, -p, "-4", "-6"], args: "" }
    action: allow
  - name: own-journal-and-ping
    match: { group: $helpdesk, command: [journalctl, ping] }
    action: allow

tests:
  - { groups: $helpdesk, run: sudo tail -fn5 /var/log/syslog, expect: allow }
  - { groups: $helpdesk, run: sudo grep -i error /var/log/syslog, expect: allow }
  - { groups: $helpdesk, run: sudo journalctl -u ssh --since today, expect: allow }
  - { groups: $helpdesk, run: sudo tail /var/log/../../etc/shadow, expect: deny }
  - { groups: $helpdesk, run: sudo tail /var/log/syslog /etc/shadow, expect: deny }
  - { groups: $helpdesk, run: sudo grep -f /etc/shadow /var/log/syslog, expect: deny }
  - { groups: $helpdesk, run: sudo LD_PRELOAD=/tmp/x.so tail /var/log/syslog, expect: deny }
  - { groups: $helpdesk, run: sudo journalctl --vacuum-time=1s, expect: deny }
  - { groups: $helpdesk, run: sudo systemctl restart cron, expect: deny }
  - { groups: $helpdesk, run: sudo less /var/log/syslog, expect: deny }
  - { groups: $helpdesk, run: sudo -s, expect: deny }
  - { groups: $helpdesk, run: sudoedit /etc/motd, expect: deny }
