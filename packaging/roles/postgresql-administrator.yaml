# PostgreSQL administrator role: use psql and the other clients as `postgres`, edit the server's configuration, read its
# logs, and restart it.
# It applies to the group `dba`. To choose other groups, set the list `postgresql_administrators` in the including file.
#
# The clients are confined, but THE SERVER IS NOT, and `postgres` is a database superuser. With `COPY ... TO PROGRAM`,
# members can have the server run any command as the account `postgres`. That command is outside their login, so no
# rule decides it and the audit log does not show it. They can also read and write every file of that account, which on
# Debian can read the TLS keys of the group `ssl-cert`. Give this role only to people whom you trust with that account.
version: 2
self_contained: true
include: base.yaml

lists:
  postgresql_administrators: [dba]
  postgresql_clients: [psql, pg_dump, pg_dumpall, pg_restore, pg_isready, createdb, dropdb, createuser, dropuser,
    vacuumdb, reindexdb]
  # On Debian, each client is a script that starts the real program from a directory for its version.
  postgresql_programs: [/usr/lib/postgresql/*/bin/psql, /usr/lib/postgresql/*/bin/pg_dump*,
    /usr/lib/postgresql/*/bin/pg_restore, /usr/lib/postgresql/*/bin/pg_isready, /usr/lib/postgresql/*/bin/create*,
    /usr/lib/postgresql/*/bin/drop*, /usr/lib/postgresql/*/bin/vacuumdb, /usr/lib/postgresql/*/bin/reindexdb]
  postgresql_readable: [/var/log/postgresql, /run/postgresql, "~"]
  # A path that does not exist grants nothing, so create the last one for the account `postgres`.
  postgresql_writable: [/etc/postgresql, /var/backups/postgresql]

rules:
  - name: administer-databases
    match:
      group: $postgresql_administrators
      run_as: postgres
      command: [$postgresql_clients, $postgresql_programs, pager, diff, cp, rm, sed, tee, vi, vim, nano,
        cat, tac, head, tail, grep, egrep, fgrep, zgrep, zcat, less, more, wc, ls, du, stat, find]
      # psql passes these to its pager.
      env: { PGLOCALEDIR: "*", PGSYSCONFDIR: "*", LINES: "*", COLUMNS: "*", PAGER: "*", PSQL_PAGER: "*", LESS: "*" }
    action: allow
    starts: [gzip, expr]
    confine: { read: $postgresql_readable, write: $postgresql_writable, sockets: unix }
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
    confine: { read: $postgresql_readable, write: $postgresql_writable, sockets: unix }
  # `status` is left out, because its pager would run as root. It works without sudo.
  - name: control-postgresql
    match:
      group: $postgresql_administrators
      run_as: root
      command: systemctl
      options: []
      args: '~^(start|stop|restart|reload) postgresql(@[0-9.]+-\w+)?(\.service)?$'
    action: allow
    starts: [systemd-tty-ask-password-agent, pkttyagent]
  - name: look-at-clusters
    match: { group: $postgresql_administrators, command: [pg_lsclusters, pg_isready] }
    action: allow
    starts: [/usr/lib/postgresql/*/bin/pg_isready]

tests:
  - { groups: $postgresql_administrators, run: sudo -u postgres psql -c 'select 1', expect: allow }
  - { groups: $postgresql_administrators, run: sudo -u postgres createdb shop, expect: allow }
  - { groups: $postgresql_administrators, run: sudo -u postgres pg_dump shop, expect: allow }
  - { groups: $postgresql_administrators, run: sudo -u postgres grep -r ready /var/log/postgresql, expect: allow }
  - { groups: $postgresql_administrators, run: sudo systemctl reload postgresql, expect: allow }
  - { groups: $postgresql_administrators, run: sh -c id, under: sudo -u postgres psql -c '\! id', expect: deny }
  - { groups: $postgresql_administrators, run: sudo -u postgres sh, expect: deny }
  - groups: $postgresql_administrators
    run: sudo -u postgres sh -c '"/usr/lib/postgresql/15/bin/pg_dump" --version; . ./job'
    expect: deny
  - { groups: $postgresql_administrators, run: sudo -iu postgres, expect: deny }
  - { groups: $postgresql_administrators, run: sudo psql, expect: deny }
  - { groups: $postgresql_administrators, run: sudo systemctl edit postgresql, expect: deny }
  - { run: sudo -u postgres psql, expect: deny }
