# Web operator role: publish files under /var/www as the site's account, read the nginx logs, and test, reload and
# restart nginx.
# It applies to the group `webops`. To choose other groups, set the list `web_operators` in the including file.
#
# Give the directory to that account first. `sessionctl doctor` says if it is not ready:
#   chown -R www-data /var/www
# Members then publish with `sudo -u www-data cp ...`. They can act as that account: nginx serves whatever a link there
# points to, and PHP runs what they publish.
#
# Nothing here amounts to root, PROVIDED THAT ROOT OPENS NOTHING UNDER /var/www. nginx opens its logs, its configuration,
# its keys and its modules as root. With a log under /var/www, a link and `nginx -s reopen` hand over any file. The same
# goes for logrotate and for root's cron jobs.
#
# The role does not let members change the configuration. A rule that does so amounts to root.
version: 2
self_contained: true
additive: true
include: base.yaml

lists:
  web_operators: [webops]
  web_account: [www-data]
  web_directories: [/var/www]
  web_logs: [/var/log/nginx]
  web_readers: [cat, tac, head, tail, grep, egrep, fgrep, less, more, wc, ls, du, stat, find, file, diff, cmp,
    awk, gawk, mawk, cut, jq, zcat, zgrep, zegrep, zfgrep, xzcat, bzcat, zstdcat, md5sum, sha256sum, namei, getfacl]

rules:
  # Files in the home directory or in /tmp can be published if the site's account may read them. Otherwise,
  # pass them as input: `sudo -u www-data tar -xC /var/www/html <site.tar`.
  - name: publish
    match:
      group: $web_operators
      run_as: $web_account
      command: [$web_readers, cp, mv, rm, mkdir, rmdir, ln, touch, chmod, chown, chgrp, install, tee, truncate, sed,
        tar, rsync, unzip, gzip, gunzip, vi, vim, nano]
    action: allow
    starts: [expr, xz, bzip2, zstd]
    confine: { read: ["~", /tmp], write: $web_directories }
  - name: read-web-logs
    match: { group: $web_operators, run_as: root, command: $web_readers }
    action: allow
    starts: [gzip, sed, expr]
    confine: { read: [$web_logs, $web_directories] }
  - name: read-nginx-journal
    match:
      group: $web_operators
      run_as: root
      command: journalctl
      # The unit comes first, and then no option or match that would add another.
      args: >-
        ~^-[xefr]*u nginx(\.service)?( (-[bxefrq]+|-n ?\d+|--no-pager|--(since|until)[= ][\w:-]+( [\w:]+)*))*$
    action: allow
    confine: { read: [/var/log/journal, /run/log/journal, /proc/sys/kernel/random/boot_id] }
  - name: look-at-certificates
    match: { group: $web_operators, run_as: root, command: openssl, args: ["x509 **", "verify **"] }
    action: allow
    confine: {}
  # The arguments are listed, because -c, -g and -p would give nginx a configuration of the user's choice.
  - name: test-and-signal-nginx
    match:
      group: $web_operators
      run_as: root
      command: nginx
      args: ['~^(-q )?-q?[tT]q?( -q)?$', -v, -V, -s reload, -s reopen]
    action: allow
    starts: nothing
  # The pager of systemctl is confined by `read-web-logs`.
  - name: control-nginx
    match:
      group: $web_operators
      run_as: root
      command: systemctl
      options: [--no-pager, -l, -q, "-n [0-9]*"]
      args: '~^(status|is-active|is-enabled|is-failed|start|stop|restart|reload|reload-or-restart) nginx(\.service)?$'
    action: allow
    starts: [systemd-tty-ask-password-agent, pkttyagent]
  - name: control-nginx-by-service
    match:
      group: $web_operators
      run_as: root
      command: service
      args: '~^nginx (status|start|stop|restart|reload|force-reload|configtest|rotate)$'
    action: allow
    starts: [basename, env, systemctl, systemd-tty-ask-password-agent, pkttyagent, /etc/init.d/nginx, run-parts, tput,
      pidof, ps, sleep, start-stop-daemon, nginx]
  - name: web-sockets
    match:
      group: $web_operators
      run_as: root
      command: [ss, netstat]
      options: [-t, -u, -x, -w, -l, -a, -n, -p, -e, -i, -s, "-4", "-6"]
    action: allow
  - name: probe-sites
    match: { group: $web_operators, command: [curl, wget, ping, dig, host, nslookup, nginx] }
    action: allow
  - name: prepare-sites
    match: { group: $web_operators, command: [mkdir, rmdir, cp, mv, rm, ln, touch, chmod, tee, gunzip, unzip, vi, vim, nano] }
    action: allow

tests:
  - { groups: $web_operators, run: sudo tail /var/log/nginx/access.log /var/log/nginx/error.log, expect: allow }
  - { groups: $web_operators, run: sudo cp notes /var/www/html/notes.txt, expect: deny }
  - { groups: $web_operators, run: sudo chown -R www-data /var/www/html, expect: deny }
  - { groups: $web_operators, run: sudo nginx -t, expect: allow }
  - { groups: $web_operators, run: sudo nginx -s reload, expect: allow }
  - { groups: $web_operators, run: sudo systemctl reload nginx, expect: allow }
  - { groups: $web_operators, run: sudo service nginx reload, expect: allow }
  - { groups: $web_operators, run: sudo journalctl -xeu nginx --since '1 hour ago' --no-pager, expect: allow }
  - { groups: $web_operators, run: sudo journalctl -u nginx --since today -u ssh, expect: deny }
  - { groups: $web_operators, run: sudo service ssh stop, expect: deny }
  - { groups: $web_operators, run: sudo nginx -t -c /var/www/nginx.conf, expect: deny }
  - { groups: $web_operators, run: sudo nginx, expect: deny }
  - { groups: $web_operators, run: sudo systemctl edit nginx, expect: deny }
  - { groups: $web_operators, run: sudo systemctl restart ssh, expect: deny }
  - { groups: $web_operators, run: sudoedit /etc/nginx/nginx.conf, expect: deny }
  - { groups: $web_operators, run: sudo -s, expect: deny }
  - { run: sudo nginx -t, expect: deny }
