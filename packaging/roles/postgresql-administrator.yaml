# PostgreSQL administrator role: use psql and the other clients as `postgres`, edit the server's configuration, read its
# logs, and restart it.
# It applies to the group `dba`. To choose other groups, set the list `postgresql_administrators` in the including file.
#
# The clients are confined, but THE SERVER IS NOT, and `postgres` is a database superuser. With `COPY ... TO PROGRAM`,
# members can have the server run any command as the account `postgres`. That command is outside their login, so no
# rule decides it and the audit log does not show it. They can also read and write every file of that account, which on
# Debian can read the TLS keys of the group `ssl-cert`. Give this role only to people whom you trust with that account.
#
# On Debian, that account owns the directories under /etc/postgresql, and root's pg_ctlcluster follows the links in them
# whenever the server starts. WHOEVER IS `postgres` CAN THEREBY BECOME ANY ACCOUNT BUT ROOT, such as one that has sudo.
# Give those directories to root to prevent that. Their files can then still be edited, though not with `sed -i`:
#   find /etc/postgresql -maxdepth 2 -type d -exec chown root {} +
version: 2
self_contained: true
additive: true
include: base.yaml

lists:
  postgresql_administrators: [dba]
  postgresql_clients: [psql, pg_dump, pg_dumpall, pg_restore, pg_isready, createdb, dropdb, createuser, dropuser,
    vacuumdb, reindexdb, clusterdb, pg_basebackup, pgbench]
  # On Debian, each client is a script that starts the real program from a directory for its version.
  postgresql_programs: [/usr/lib/postgresql/*/bin/psql, /usr/lib/postgresql/*/bin/pg_dump*,
    /usr/lib/postgresql/*/bin/pg_restore, /usr/lib/postgresql/*/bin/pg_isready, /usr/lib/postgresql/*/bin/create*,
    /usr/lib/postgresql/*/bin/drop*, /usr/lib/postgresql/*/bin/vacuumdb, /usr/lib/postgresql/*/bin/reindexdb,
    /usr/lib/postgresql/*/bin/clusterdb, /usr/lib/postgresql/*/bin/pg_basebackup, /usr/lib/postgresql/*/bin/pgbench]
  postgresql_readers: [cat, tac, head, tail, grep, egrep, fgrep, less, more, wc, ls, du, stat, find, file, diff, cmp,
    awk, gawk, mawk, cut, jq, zcat, zgrep, zegrep, zfgrep, xzcat, bzcat, zstdcat, md5sum, sha256sum, namei, getfacl]
  postgresql_readable: [/var/log/postgresql, /run/postgresql, "~"]
  # A path that does not exist grants nothing, so create the last one for the account `postgres`.
  postgresql_writable: [/etc/postgresql, /var/lib/postgresql, /tmp, /var/tmp, /var/backups/postgresql]

rules:
  - name: administer-databases
    match:
      group: $postgresql_administrators
      run_as: postgres
      command: [$postgresql_clients, $postgresql_programs, $postgresql_readers, pager, pg_lsclusters, pg_conftool,
        cp, mv, rm, mkdir, chmod, tee, sed, tar, gzip, gunzip, vi, vim, nano]
      # psql passes these to its pager.
      env: { PGLOCALEDIR: "*", PGSYSCONFDIR: "*", LINES: "*", COLUMNS: "*", PAGER: "*", PSQL_PAGER: "*", LESS: "*" }
    action: allow
    starts: [expr, xz, bzip2, zstd]
    confine: { read: $postgresql_readable, write: $postgresql_writable, sockets: [unix, inet] }
  # psql starts its pager through the shell, and pg_dumpall starts pg_dump in the same way. The shell has the same
  # confinement, and what it starts needs a rule.
  - name: shell-for-postgresql-helpers
    match:
      group: $postgresql_administrators
      run_as: postgres
      command: sh
      args:
        - '~^-c (-- )?(/usr/bin/)?(pager|less|more)( -[A-Za-z]+)*$'
        # Each word is plain or in single quotes, so the shell expands nothing and runs no second command.
        - >-
          ~^-c (-- )?"/usr/lib/postgresql/[0-9][0-9.]*/bin/pg_dump"( ([\w./:=,-]|'[^']*'|"'")*)*$
      env: { PGLOCALEDIR: "*", PGSYSCONFDIR: "*", LINES: "*", COLUMNS: "*", PAGER: "*", PSQL_PAGER: "*", LESS: "*" }
    action: allow
    confine: { read: $postgresql_readable, write: $postgresql_writable, sockets: [unix, inet] }
  # `sudo -iu postgres psql` passes the command to a login shell, with a backslash before each special character.
  - name: login-shell-for-postgresql-clients
    match:
      group: $postgresql_administrators
      run_as: postgres
      command: bash
      args: '~^--login -c (psql|pg_?[a-z]+|(create|drop)(db|user)|(vacuum|reindex|cluster)db)( ([\w$-]|\\.)*)*$'
    action: allow
    starts: [id]
    confine: { read: $postgresql_readable, write: $postgresql_writable, sockets: [unix, inet] }
  - name: read-postgresql-files
    match: { group: $postgresql_administrators, run_as: root, command: $postgresql_readers }
    action: allow
    starts: [gzip, sed, expr]
    confine: { read: [/var/log/postgresql, /etc/postgresql, /var/lib/postgresql, /var/backups/postgresql] }
  - name: read-postgresql-journal
    match:
      group: $postgresql_administrators
      run_as: root
      command: journalctl
      # The unit comes first, and then no option or match that would add another.
      args: >-
        ~^-[xefr]*u postgresql(@[0-9.]+-\w+)?(\.service)?( (-[bxefrq]+|-n ?\d+|--no-pager|--(since|until)[= ][\w:-]+( [\w:]+)*))*$
    action: allow
    confine: { read: [/var/log/journal, /run/log/journal, /proc/sys/kernel/random/boot_id] }
  # The pager of systemctl is confined by `read-postgresql-files`.
  - name: control-postgresql
    match:
      group: $postgresql_administrators
      run_as: root
      command: systemctl
      options: [--no-pager, -l, -q, "-n [0-9]*"]
      args: '~^(status|is-active|is-enabled|is-failed|start|stop|restart|reload) postgresql(@[0-9.]+-\w+)?(\.service)?$'
    action: allow
    starts: [systemd-tty-ask-password-agent, pkttyagent]
  - name: control-postgresql-by-service
    match:
      group: $postgresql_administrators
      run_as: root
      command: service
      args: '~^postgresql (status|start|stop|restart|reload)$'
    action: allow
    starts: [basename, env, systemctl, systemd-tty-ask-password-agent, pkttyagent, /etc/init.d/postgresql, run-parts,
      tput, install, chmod, sed]
  # pg_ctlcluster asks systemd, or else switches to `postgres` and has pg_ctl start the server through the shell.
  - name: control-clusters
    match:
      group: $postgresql_administrators
      run_as: [root, postgres]
      command: pg_ctlcluster
      options: [--force]
      args: '~^\d[\d.]*[ -]\w+ (status|start|stop|restart|reload|promote)$'
    action: allow
    starts: [systemctl, systemd-tty-ask-password-agent, id, install, sh, /usr/lib/postgresql/*/bin/pg_ctl,
      /usr/lib/postgresql/*/bin/postgres]
    starts_as: postgres
  - name: list-clusters
    match: { group: $postgresql_administrators, run_as: root, command: pg_lsclusters, args: ["", -h] }
    action: allow
  - name: postgresql-sockets
    match:
      group: $postgresql_administrators
      run_as: root
      command: [ss, netstat]
      options: [-t, -u, -x, -w, -l, -a, -n, -p, -e, -i, -s, "-4", "-6"]
    action: allow
  - name: use-databases-as-oneself
    match:
      group: $postgresql_administrators
      command: [$postgresql_clients, $postgresql_programs, pg_lsclusters, pg_config,
        mkdir, rmdir, cp, mv, rm, ln, touch, chmod, tee, gunzip, unzip, vi, vim, nano]
    action: allow

tests:
  - { groups: $postgresql_administrators, run: sudo -u postgres psql -c 'select 1', expect: allow }
  - { groups: $postgresql_administrators, run: sudo -u postgres createdb shop, expect: allow }
  - { groups: $postgresql_administrators, run: sudo -u postgres pg_dump shop, expect: allow }
  - { groups: $postgresql_administrators, run: sudo -u postgres grep -r ready /var/log/postgresql, expect: allow }
  - { groups: $postgresql_administrators, run: sudo -iu postgres psql -Atc 'show port', expect: allow }
  - { groups: $postgresql_administrators, run: sudo systemctl reload postgresql, expect: allow }
  - { groups: $postgresql_administrators, run: sudo service postgresql reload, expect: allow }
  - { groups: $postgresql_administrators, run: sudo pg_ctlcluster --bindir /tmp 15 main reload, expect: deny }
  - { groups: $postgresql_administrators, run: sudo -u postgres bash --login -c 'psql -V; . ./job', expect: deny }
  - { groups: $postgresql_administrators, run: sh -c id, under: sudo -u postgres psql -c '\! id', expect: deny }
  - { groups: $postgresql_administrators, run: sudo -u postgres sh, expect: deny }
  - groups: $postgresql_administrators
    run: sudo -u postgres sh -c '"/usr/lib/postgresql/15/bin/pg_dump" --version; . ./job'
    expect: deny
  - { groups: $postgresql_administrators, run: sudo -iu postgres, expect: deny }
  - { groups: $postgresql_administrators, run: sudo psql, expect: deny }
  - { groups: $postgresql_administrators, run: sudo systemctl edit postgresql, expect: deny }
  - { run: sudo -u postgres psql, expect: deny }
