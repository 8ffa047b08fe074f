default_action: deny
rules:
  - name: look-around
    match: { command: [/usr/bin/ls, /usr/bin/uptime, /usr/bin/hostname, /usr/bin/ps, /usr/bin/date] }
    action: allow
  - name: read-logs
    match: { group: netops, command: /usr/bin/tail, args: "-n * /var/log/*" }
    action: allow
  # What sudo starts is judged in its turn.
  - name: sudo
    match: { group: netops, command: /usr/bin/sudo }
    action: allow
  - name: use-the-agent
    match: { command: [/usr/bin/ssh, /usr/bin/ssh-add, /usr/bin/ssh-keygen] }
    action: allow
  - name: no-removing
    match: { command: /usr/bin/rm }
    action: deny
    message: Ask the on-call engineer.
