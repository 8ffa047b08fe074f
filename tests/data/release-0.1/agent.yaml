default_action: deny
rules:
  - name: known-hosts
    match: { executable: /usr/bin/ssh, is_in_known_hosts: true }
    action: allow
