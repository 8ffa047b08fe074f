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
include: base.yaml

lists:
  web_operators: [webops]
  web_account: [www-data]
  web_directories: [/var/www]
  web_logs: [/var/log/nginx]
  web_readers: [cat, tac, head, tail, grep, egrep, fgrep, zgrep, zcat, less, more, wc, ls, du, stat, find, diff]

rules:
  # Files that were uploaded to the home directory can be published if the site's account may read them. Otherwise,
  # pass them as input: `sudo -u www-data tar -xC /var/www/html <site.tar`.
  - name: publish
    match:
      group: $web_operators
      run_as: $web_account
      command: [$web_readers, cp, mv, rm, mkdir, rmdir, ln, touch, chmod, chgrp, install, tee, sed, tar, rsync, unzip,
        vi, vim, nano]
    action: allow
    starts: [gzip, expr]
    confine: { read: "~", write: $web_directories }
  - name: read-web-logs
    match: { group: $web_operators, run_as: root, command: $web_readers }
    action: allow
    starts: [gzip, sed, expr]
    confine: { read: [$web_logs, $web_directories] }
  # The arguments are listed, because -c, -g and -p would give nginx a configuration of the user's choice.
  - name: test-and-signal-nginx
    match: { group: $web_operators, run_as: root, command: nginx, args: [-t, -T, -v, -V, -s reload, -s reopen] }
    action: allow
    starts: nothing
  # The pager of systemctl is confined by `read-web-logs`.
  - name: control-nginx
    match:
      group: $web_operators
      run_as: root
      command: systemctl
      options: [--no-pager, -l, "-n [0-9]*"]
      args: '~^(status|start|stop|restart|reload) nginx(\.service)?$'
    action: allow
    starts: [systemd-tty-ask-password-agent, pkttyagent]
  - name: web-sockets
    match: { group: $web_operators, run_as: root, command: ss, options: [-t, -u, -l, -a, -n, -p, "-4", "-6"], args: "" }
    action: allow
  # These programs are not confined, so `curl -o` writes wherever the account may.
  - name: probe-sites
    match: { group: $web_operators, command: [curl, ping, dig, host] }
    action: allow

tests:
  - { groups: $web_operators, run: sudo tail /var/log/nginx/access.log /var/log/nginx/error.log, expect: allow }
  - { groups: $web_operators, run: sudo cp notes /var/www/html/notes.txt, expect: deny }
  - { groups: $web_operators, run: sudo chown -R www-data /var/www/html, expect: deny }
  - { groups: $web_operators, run: sudo nginx -t, expect: allow }
  - { groups: $web_operators, run: sudo nginx -s reload, expect: allow }
  - { groups: $web_operators, run: sudo systemctl reload nginx, expect: allow }
  - { groups: $web_operators, run: sudo nginx -t -c /var/www/nginx.conf, expect: deny }
  - { groups: $web_operators, run: sudo nginx, expect: deny }
  - { groups: $web_operators, run: sudo systemctl edit nginx, expect: deny }
  - { groups: $web_operators, run: sudo systemctl restart ssh, expect: deny }
  - { groups: $web_operators, run: sudoedit /etc/nginx/nginx.conf, expect: deny }
  - { groups: $web_operators, run: sudo -s, expect: deny }
  - { run: sudo nginx -t, expect: deny }
