# Base role: basic commands that everybody may run under their own account. It permits nothing as another user.
version: 2
self_contained: true

lists:
  text_tools: [cat, tac, grep, egrep, fgrep, head, tail, wc, sort, uniq, cut, tr, sed, awk, gawk, mawk,
    column, comm, paste, fold, nl, rev, diff, cmp, expr, seq, xargs, echo, printf, test, "[", "true", "false"]
  pagers: [less, more, pager, sensible-pager]
  unpackers: [gzip, bzip2, xz, zstd]

rules:
  - name: text-tools
    match: { command: $text_tools }
    action: allow
  - name: look-around
    match:
      command: [ls, find, stat, du, df, readlink, realpath, pwd, date, uptime, free, hostname, whoami,
        who, w, ps, pgrep, pidof, top, getent, printenv, getopt, clear, sleep, timeout, watch, ip, ss]
    action: allow
  - name: page
    match: { command: $pagers }
    action: allow
    starts: [$unpackers, mktemp]
  - name: read-manuals
    match: { command: [man, manpath, apropos, whatis] }
    action: allow
    starts: [preconv, tbl, gtbl, eqn, geqn, neqn, pic, refer, soelim, nroff, groff, troff, grotty, grops, col, iconv,
      $unpackers, /usr/libexec/man-db/*, /usr/lib/man-db/*]
  - name: read-compressed
    match: { command: [zcat, zgrep, zegrep, zfgrep, zless, zmore, zdiff, zcmp, bzcat, bzgrep, xzcat, xzgrep, xzless,
      zstdcat, file] }
    action: allow
    starts: [$unpackers, mktemp, rm]
  - name: git
    match: { command: git }
    action: allow
    starts: [/usr/lib/git-core/*, /usr/libexec/git-core/*, git-upload-pack, git-receive-pack, ssh, gettext,
      envsubst, editor, sensible-editor, vi, nano]

  # Tab completion runs these programs to find its candidates.
  - name: look-at-services
    match:
      command: systemctl
      options: [--system, --user, --global, --no-pager, --no-legend, --plain, --failed, --value, --version, --help,
        -l, -a, -q, "-n *", "-t *", "-p *", "-o *", "--state *", "--legend=*"]
      args: ["", "status **", "show **", "cat **", "is-* **", "list-* **"]
    action: allow
  - name: look-at-packages
    match: { command: [apt-cache, dpkg-query] }
    action: allow
    starts: [dpkg]
  - name: complete-interfaces
    match: { command: ifconfig, args: ["", -a] }
    action: allow
  - name: complete-ssh
    match: { command: ssh, args: "-Q *" }
    action: allow
  - name: list-what-i-may-run
    match: { command: sessionctl, args: list }
    action: allow

tests:
  - { run: ls -l /etc, expect: allow }
  - { run: man ls, expect: allow }
  - { run: troff -man, under: man ls, expect: allow }
  - { run: troff -man, expect: deny }
  - { run: gzip -cdfq x.gz, under: zgrep a x.gz, expect: allow }
  - { run: systemctl --no-pager status cron, expect: allow }
  - { run: systemctl --user start x, expect: deny }
  - { run: pkill sshd, expect: deny }
  - { run: sudo ls, expect: deny }
