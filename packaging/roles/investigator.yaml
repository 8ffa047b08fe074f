# Investigator role, for a robot or a person: look at the host as root, and ask before anything else under sudo.
# It applies to the group `investigators`, and the group `approvers` answers. To choose other groups, set the lists
# `investigators` and `investigator_approvers` in the including file. Include it after other roles, since its last rule
# takes every command that is given to sudo.
version: 2
self_contained: true
additive: true
include: base.yaml

lists:
  investigators: [investigators]
  investigator_approvers: [approvers]
  investigator_readers: [cat, tac, head, tail, grep, egrep, fgrep, less, more, wc, ls, du, stat, file, diff, cmp, cut, nl,
    jq, zcat, zgrep, zegrep, zfgrep, xzcat, bzcat, zstdcat, md5sum, sha256sum, namei, getfacl, lsattr, readlink, realpath,
    tree, test, last, lastb, "true", id, whoami, uname]
  investigator_logs: [/var/log, /sys/fs/cgroup]

rules:
  # These come first, since a confined program sees every disk as read-only, and not where a process's links lead.
  - name: read-mounts
    match: { group: $investigators, run_as: root, by_sudo: true, command: cat, args: [/proc/mounts, /etc/mtab] }
    action: allow
  - name: search-mounts
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: grep
      options: [-E, -F, -i, -v, -w, -c]
      args: ["?* /proc/mounts", "?* /etc/mtab"]
    action: allow
  - name: list-descriptors
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: ls
      options: [-l, -a, -h, -t, -r, "-1"]
      args: '~^/proc/[0-9]+/(fd/?|exe|cwd)$'
    action: allow

  # The kernel lets these programs read only logs and public files, see all names, sizes and processes, and write
  # nothing. A line that sets a variable matches only the last rule.
  - name: read-logs-and-names
    match: { group: $investigators, run_as: root, by_sudo: true, command: $investigator_readers }
    action: allow
    starts: [gzip, grep, sed, expr, xz, bzip2, zstd]
    confine: { read: $investigator_logs, list: / }
    message: To use another file, ask for approval by running `sudo UNCONFINED=1 COMMAND`.
  # The exceptions only send a line that means to change something on to the last rule.
  - name: filter-logs
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: [sed, awk, gawk, mawk, sort]
      except: { args: '~(^| )(-[Enrsuz]*[io]|--in-place|--output)' }
    action: allow
    confine: { read: $investigator_logs, list: / }
    message: To use another file, ask for approval by running `sudo UNCONFINED=1 COMMAND`.
  - name: find-files
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: find
      except: { args: '~(^| )-(delete|fprint|fls|ok|exec(dir)? +(\S*/)?(rm|mv|cp|chmod|chown|truncate|gzip|sed|sh|bash) )' }
    action: allow
    starts: $investigator_readers
    confine: { read: $investigator_logs, list: / }
    message: To use another file, ask for approval by running `sudo UNCONFINED=1 COMMAND`.
  - name: read-the-journal
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: journalctl
      except: { args: '~(^| )--(vac|rot|flu|sync|rel|smart|setup|upd)' }
    action: allow
    # It needs the boot id to tell this boot from earlier ones.
    confine: { read: [/var/log, /run/log/journal, /proc/sys/kernel/random/boot_id] }
  - name: page-output
    match: { group: $investigators, run_as: root, command: [less, more, pager] }
    action: allow
    confine: {}
  # A confined program cannot read the environment or the memory of a process outside.
  - name: list-processes
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: [ps, pgrep, pstree, top, free, uptime, vmstat, w, who]
    action: allow
    confine: { read: [/run/utmp, /run/systemd/sessions, /sys/devices/system, /sys/fs/cgroup], list: /proc }
  - name: read-kernel-settings
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: sysctl
      options: [-n, -a, -e]
      args: '~^[\w. -]*$'
    action: allow
    confine: { list: /proc }
  - name: list-addresses-and-routes
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: ip
      options: ["-4", "-6", -br, -brief, -s, -d, -j, -p, -o, -c]
      args: ['~^(a|addr|address|r|route|n|neigh|neighbor|rule)( (s|show|list|get)( .*)?)?$', '~^(l|link)( (show|list)( .*)?)?$']
    action: allow
    confine: { sockets: netlink }
  - name: list-the-firewall
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: nft
      options: [-a, -n, -j, -s, -t]
      args: '~^list( [\w-]+)+$'
    action: allow
    confine: { capabilities: net_admin, sockets: netlink }
  - name: query-packages
    match: { group: $investigators, run_as: root, by_sudo: true, command: [dpkg-query, apt-cache] }
    action: allow
    starts: [dpkg]
    confine: { read: &packages [/var/lib/dpkg, /var/lib/apt, /var/cache/apt, /var/lib/rpm] }
  - name: query-with-dpkg
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: dpkg
      args: '~^(-[lLsSC]|--(list|listfiles|status|search|audit|get-selections))( [^- ][^ ]*)*$'
    action: allow
    starts: [dpkg-query]
    confine: { read: *packages }
  - name: query-with-apt
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: apt
      options: [--installed, --upgradable, -a]
      args: ["list **", "show **", "search **", "policy **"]
    action: allow
    starts: [dpkg]
    confine: { read: *packages }
  - name: query-with-rpm
    match: { group: $investigators, run_as: root, by_sudo: true, command: rpm, args: "-q* **" }
    action: allow
    confine: { read: *packages }

  # Confinement would hide processes from the remaining programs, or show them every disk as read-only. So their
  # arguments are listed. None takes a host's name, which root would look up on the network.
  - name: list-sockets
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: ss
      # `-i` shows the keys of TCP's MD5 signatures.
      options: [-t, -u, -x, -w, -l, -a, -n, -p, -e, -m, -o, -s, -H, "-4", "-6"]
      args: ["", '~^(state [a-z-]+ ?)?(\( )?((sport|dport) (= )?:?[0-9]+)?( (or|and) (sport|dport) (= )?:?[0-9]+)?( \))?$']
    action: allow
  - name: list-sockets-with-netstat
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: netstat
      options: [-t, -u, -x, -w, -l, -a, -n, -p, -e, -i, -r, -s, "-4", "-6"]
      args: ""
    action: allow
  - name: list-open-files
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: lsof
      options: [-n, -P, -l, -t, -a, -w, -U, -i, '-i ~^([46]|[46]?(TCP|UDP|tcp|udp)(:[0-9,]+)?|[46]?:[0-9,]+)$',
        '-s ~^(TCP|UDP|tcp|udp):\w+$', '-p ~^[0-9,]+$', '-u ~^\w[\w.-]*$', '-c ~^\w[\w.-]*$']
      args: ["", "+L1", '~^(\+[Dd] )?/[\w./@-]*$']
    action: allow
  - name: list-users-of-a-file
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: fuser
      options: [-v, -m, -u, "-n ~^(tcp|udp)$"]
      args: '~^(/[\w./@-]*|[0-9]+(/tcp|/udp)?)$'
    action: allow
  - name: list-disks
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: [lsblk, findmnt]
      options: [-a, -b, -f, -l, -n, -r, -J, -T, "-o ~^[A-Za-z%,+:-]+$"]
      args: ["", '~^/[\w./@-]*$']
    action: allow
  - name: show-free-space-and-pids
    match: { group: $investigators, run_as: root, by_sudo: true, command: [df, pidof] }
    action: allow
  - name: list-mounts
    match: { group: $investigators, run_as: root, by_sudo: true, command: mount, args: "" }
    action: allow
  - name: read-kernel-messages
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: dmesg
      options: [-T, -w, -k, -t, -x, "-l *"]
      args: ""
    action: allow
  - name: list-units
    match:
      group: $investigators
      run_as: root
      by_sudo: true
      command: systemctl
      options: [--no-pager, --no-legend, --plain, --failed, --value, -l, -a, -q, "-n *", "-t *", "-p *", "-o *", "--state *"]
      args: ["", "status **", "show **", "cat **", "is-active **", "is-enabled **", "is-failed **", is-system-running,
        "list-units **", "list-unit-files **", "list-timers **", "list-sockets **", "list-dependencies **", list-jobs]
    action: allow
    starts: [/lib/systemd/systemd-sysv-install, getopt, ls]

  - name: ask-first
    match: { group: $investigators, run_as: "*", by_sudo: true }
    action: approve
    approvers: $investigator_approvers
    starts: anything
    starts_as: "*"

# A test shows only the verdict. `sudo cat /etc/shadow` is permitted, and then fails with "Permission denied".
tests:
  - { groups: $investigators, run: sudo tail -n5 /var/log/syslog, expect: allow, rule: read-logs-and-names }
  - { groups: $investigators, run: sudo du -sh /root, expect: allow }
  - { groups: $investigators, run: sudo sed -n 1p /var/log/syslog, expect: allow }
  - { groups: $investigators, run: sudo journalctl -u ssh --since today, expect: allow }
  - { groups: $investigators, run: sudo ss -ltnp, expect: allow }
  - { groups: $investigators, run: sudo lsof -nP -iTCP -sTCP:LISTEN, expect: allow }
  - { groups: $investigators, run: sudo systemctl status cron, expect: allow }
  - { groups: $investigators, run: sudo systemctl restart cron, expect: approve }
  - { groups: $investigators, run: sudo sed -i s/a/b/ /etc/motd, expect: approve }
  - { groups: $investigators, run: sudo find /var/tmp -name old -delete, expect: approve }
  - { groups: $investigators, run: sudo journalctl --vacuum-size=1G, expect: approve }
  - { groups: $investigators, run: sudo UNCONFINED=1 cat /etc/shadow, expect: approve }
  - { groups: $investigators, run: sudo ss -K dport = :22, expect: approve }
  - { groups: $investigators, run: sudo ss dst secret.example, expect: approve }
  - { groups: $investigators, run: sudo lsof -i@secret.example, expect: approve }
  - { groups: $investigators, run: sudo lsof +m /etc/shadow, expect: approve }
  - { groups: $investigators, run: sudo fuser -k 22/tcp, expect: approve }
  - { groups: $investigators, run: sudo sysctl vm.swappiness=1, expect: approve }
  - { groups: $investigators, run: sudo dmesg -C, expect: approve }
  - { groups: $investigators, run: sudo -u nobody touch /tmp/x, expect: approve }
  - { run: sudo tail /var/log/syslog, expect: deny }
