# Web operator role: publish files under /var/www, read the nginx logs, and test, reload and restart nginx.
# It applies to the group `webops`. To choose other groups, set the list `web_operators` in the including file.
#
# As packaged, nothing here amounts to root, provided that root runs nothing from /var/www. Members can act as the web
# server's account: nginx serves whatever a link there points to, and PHP runs what they publish.
#
# The role does not let them change the configuration. Adding /etc/nginx, or any directory in it, to `web_directories`
# does, and AMOUNTS TO ROOT: nginx reads its configuration as root, and loads the modules and writes the logs named there.
version: 2
self_contained: true
include: base.yaml

lists:
  web_operators: [webops]
  web_directories: [/var/www]
  web_logs: [/var/log/nginx]

rules:
  # The home directory can be read, so that files which were uploaded there can be published.
  - name: publish-and-read-logs
    match:
      group: $web_operators
      run_as: root
      command: [cat, tac, head, tail, grep, egrep, fgrep, zgrep, zcat, less, more, wc, ls, du, stat, find, diff,
        cp, mv, rm, mkdir, rmdir, ln, touch, chmod, chown, chgrp, install, tee, sed, tar, rsync, unzip, vi, vim, nano]
    action: allow
    starts: [gzip, expr]
    confine: { read: [$web_logs, "~"], write: $web_directories }
  # The arguments are listed, because -c, -g and -p would give nginx a configuration of the user's choice.
  - name: test-and-signal-nginx
    match: { group: $web_operators, run_as: root, command: nginx, args: [-t, -T, -v, -V, -s reload, -s reopen] }
    action: allow
    starts: nothing
  # The pager of systemctl is confined by the first rule.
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
  - { groups: $web_operators, run: sudo cp notes /var/www/html/notes.txt, expect: allow, rule: publish-and-read-logs }
  - { groups: $web_operators, run: sudo chown -R www-data /var/www/html, expect: allow }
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
