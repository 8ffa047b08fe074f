# Base role: everybody may look around under their own account. It permits nothing as another user.
#
# It does not make a login read-only. The shell needs no rule, so `echo >file` writes wherever the account may, and so
# does `sed -i`. `writable_dirs` in config.toml limits that.
version: 2
self_contained: true
additive: true

lists:
  text_tools: [cat, tac, grep, egrep, fgrep, head, tail, wc, cut, tr, column, comm, join, paste, fold, fmt, nl, rev,
    diff, cmp, expr, seq, echo, printf, test, "[", "true", "false", jq, od, hexdump, hd, strings, base64, numfmt,
    expand, unexpand, shuf, "yes", bc, cksum, md5sum, sha1sum, sha256sum, sha512sum, b2sum, openssl]
  status_tools: [ls, stat, du, df, readlink, realpath, namei, getfacl, lsattr, pwd, date, cal, uptime, free, vmstat,
    nproc, arch, hostname, lsb_release, whoami, who, w, users, last, lastlog, ps, pstree, pgrep, pidof, top, lsof, lsblk,
    lscpu, lsmem, lsmod, lspci, lsusb, findmnt, mountpoint, getent, getconf, printenv, getopt, whereis, clear, reset,
    sleep, ip, netstat, dmesg, journalctl, iostat, mpstat, htop]
  pagers: [less, more, pager, sensible-pager]
  unpackers: [gzip, bzip2, xz, zstd]
  file_tools: [$pagers, $unpackers, sed, awk, gawk, mawk, sort, uniq, find, file, tree, xxd, tar, mktemp, git,
    man, manpath, apropos, whatis, zcat, zgrep, zegrep, zfgrep, zless, zmore, zdiff, zcmp, bzcat, bzgrep, xzcat, xzgrep,
    xzless, zstdcat]
  file_tool_helpers: [preconv, tbl, gtbl, eqn, geqn, neqn, pic, refer, soelim, nroff, groff, troff, grotty, grops, col,
    iconv, /usr/libexec/man-db/*, /usr/lib/man-db/*, /usr/lib/git-core/*, /usr/libexec/git-core/*, git-upload-pack,
    git-receive-pack, gettext, envsubst]

  # The groups of own-files.yaml.
  own_files: [own-files]
  # For a site's rule that confines a command of the user's own. Name services such as sssd need the sockets.
  own_directories: ["~", /tmp, /var/tmp]
  own_sockets: [inet, netlink, unix]

rules:
  - name: text-tools
    match: { command: $text_tools }
    action: allow
  - name: look-around
    match: { command: $status_tools }
    action: allow
  # Whatever these programs start needs a rule of its own.
  - name: launchers
    match: { command: [tmux, screen, xargs, timeout, watch, nice, ionice, stdbuf, nohup, time] }
    action: allow
    starts: [/usr/lib/*/utempter/utempter, /usr/libexec/utempter/utempter]
  # The tests of a site's copy of own-files.yaml name this rule.
  - name: file-tools-on-own-files
    match: { group: $own_files, command: $file_tools }
    action: allow
    starts: [$file_tool_helpers, ssh]
  - name: file-tools
    match: { command: $file_tools }
    action: allow
    starts: $file_tool_helpers
  # `zgrep -f -` keeps its patterns in a temporary file.
  - name: clean-up-after-zgrep
    match: { command: rm, args: '~^-f /tmp/zgrep\w+$' }
    action: allow

  # `-D` is left out, because it writes a file.
  - name: look-at-own-sockets
    match:
      command: ss
      options: [-h|--help, -V|--version, -n|--numeric, -r|--resolve, -a|--all, -l|--listening, -o|--options,
        -e|--extended, -m|--memory, -p|--processes, -T|--threads, -i|--info, -s|--summary, -b|--bpf, -E|--events,
        -Z|--context, -z|--contexts, -4|--ipv4, -6|--ipv6, -0|--packet, -t|--tcp, -M|--mptcp, -S|--sctp, -u|--udp,
        -d|--dccp, -w|--raw, -x|--unix, -H|--no-header, -O|--oneline, --tos, --cgroup, --vsock, --xdp,
        "-f|--family *", "-A|--query *"]
    action: allow
  - name: look-at-services
    match:
      command: systemctl
      options: [--system, --user, --global, --no-pager, --no-legend, --plain, --failed, --value, --version, --help,
        -l, -a, -q, "-n *", "-t *", "-p *", "-o *", "--state *", "--legend=*"]
      args: ["", "status **", "show **", "cat **", "is-* **", "list-* **"]
    action: allow
  - name: look-at-a-service
    match: { command: service, args: ["* status", --status-all] }
    action: allow
    starts: [/etc/init.d/*, start-stop-daemon, pg_lsclusters]
  - name: look-at-the-host
    match: { command: [hostnamectl, timedatectl, mount], args: "" }
    action: allow
  - name: look-at-packages
    match: { command: [apt-cache, dpkg-query] }
    action: allow
    starts: [dpkg]
  - name: list-packages
    match:
      command: dpkg
      args: '~^(-[lLsS]|--(list|listfiles|status|search|get-selections|print-architecture|version))( [^- ][^ ]*)*$'
    action: allow
  - name: list-packages-with-apt
    match: { command: apt, options: [--installed, --upgradable, -a], args: ["list **", "show **", "search **", "policy **"] }
    action: allow
    starts: [dpkg]

  # Tab completion runs these programs to find its candidates.
  - name: complete-interfaces
    match: { command: ifconfig, args: ["", -a] }
    action: allow
  - name: complete-ssh
    match: { command: ssh, args: "-Q *" }
    action: allow
  - name: give-a-reason
    match: { command: sessionctl, args: "reason **" }
    action: allow

tests:
  - { run: ls -l /etc, expect: allow }
  - { run: dpkg -l bash, expect: allow }
  - { run: sha256sum /etc/passwd, expect: allow }
  - { run: sort /etc/passwd, expect: allow, rule: file-tools }
  - { run: openssl version, expect: allow }
  - { run: man ls, expect: allow }
  - { run: troff -man, under: man ls, expect: allow }
  - { run: troff -man, expect: deny }
  - { run: gzip -cdfq notes, under: zgrep old notes, expect: allow }
  - { run: rm notes, under: env GREP='rm notes' zgrep x /dev/null, expect: deny }
  - { run: systemctl --no-pager status cron, expect: allow }
  - { run: systemctl --user start x, expect: deny }
  - { run: ss -tlnp sport = :22, expect: allow }
  - { run: ss -tD notes, expect: deny }
  - { run: dpkg -i x.deb, expect: deny }
  - { run: timeout 5 rm notes, expect: deny }
  - { run: pkill sshd, expect: deny }
  - { run: sudo ls, expect: deny }
