# Helpdesk role: read logs and the status of services as root, without changing anything.
# It applies to the group `helpdesk`. To choose other groups, set the list `helpdesk` in the including file.
version: 2
self_contained: true
additive: true
include: base.yaml

lists:
  helpdesk: [helpdesk]
  helpdesk_readers: [cat, tac, head, tail, grep, egrep, fgrep, less, more, wc, ls, du, stat, find, file, diff, cmp,
    awk, gawk, mawk, cut, jq, zcat, zgrep, zegrep, zfgrep, xzcat, bzcat, zstdcat, md5sum, sha256sum, namei, getfacl]

rules:
  # Any arguments are safe, because the kernel lets these programs read only logs and public files, and write nothing.
  - name: read-logs
    match: { group: $helpdesk, run_as: root, command: [$helpdesk_readers, journalctl, last, lastb] }
    action: allow
    starts: [gzip, sed, expr]
    # journalctl needs the boot id to tell this boot from earlier ones.
    confine: { read: [/var/log, /run/log/journal, /proc/sys/kernel/random/boot_id] }
  # The remaining commands need root's sockets or capabilities, so their arguments are listed. The pager of systemctl
  # is confined by `read-logs`.
  - name: service-status
    match:
      group: $helpdesk
      run_as: root
      command: systemctl
      options: [--no-pager, -l, -q, "-n [0-9]*"]
      args: [status, "status *", "is-active *", "is-enabled *", "is-failed *"]
    action: allow
  - name: kernel-messages
    match: { group: $helpdesk, run_as: root, command: dmesg, options: [-T, -w, "-l *"], args: "" }
    action: allow
  - name: sockets
    match:
      group: $helpdesk
      run_as: root
      command: [ss, netstat]
      options: [-t, -u, -x, -w, -l, -a, -n, -p, -e, -i, -s, "-4", "-6"]
    action: allow
  - name: probe
    match: { group: $helpdesk, command: [ping, traceroute, tracepath, dig, host, nslookup, curl] }
    action: allow

# A test shows only the verdict. `sudo cat /etc/shadow` is permitted, and then fails with "Permission denied".
tests:
  - { groups: $helpdesk, run: sudo tail -n5 /var/log/syslog /var/log/auth.log, expect: allow, rule: read-logs }
  - { groups: $helpdesk, run: sudo grep -ri error /var/log, expect: allow }
  - { groups: $helpdesk, run: sudo less /var/log/syslog, expect: allow }
  - { groups: $helpdesk, run: gzip -cdfq, under: sudo zgrep error /var/log/syslog.2.gz, expect: allow }
  - { groups: $helpdesk, run: sudo journalctl -u ssh --since today, expect: allow }
  - { groups: $helpdesk, run: sudo systemctl status cron, expect: allow }
  - { groups: $helpdesk, run: sudo LD_PRELOAD=/tmp/x.so tail /var/log/syslog, expect: deny }
  - { groups: $helpdesk, run: sudo rm /var/log/syslog, expect: deny }
  - { groups: $helpdesk, run: sudo dmesg -F /etc/shadow, expect: deny }
  - { groups: $helpdesk, run: sudo systemctl restart cron, expect: deny }
  - { groups: $helpdesk, run: sudo -s, expect: deny }
  - { groups: $helpdesk, run: sudoedit /etc/motd, expect: deny }
  - { run: sudo tail /var/log/syslog, expect: deny }
