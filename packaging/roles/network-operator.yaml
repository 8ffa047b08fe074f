# Network operator role: show and change addresses, links and routes, capture packets, and read logs.
# It applies to the group `netops`. To choose other groups, set the list `network_operators` in the including file.
version: 2
self_contained: true
include: base.yaml

lists:
  network_operators: [netops]

rules:
  - name: probe
    match:
      group: $network_operators
      command: [ping, traceroute, tracepath, mtr, dig, host, nslookup, netstat, ethtool, bridge, tc, journalctl, ssh, ssh-add]
    action: allow
    starts: [mtr-packet]
  # Each permitted form is listed, because `ip` can also run a command or load a BPF program.
  # After `ip link`, the abbreviation `s` means `set` and not `show`.
  - name: configure
    match:
      group: $network_operators
      run_as: root
      command: ip
      options: ["-4", "-6", -br, -s, -d, -j]
      args:
        - '~^(a|addr|address|r|route|n|neigh|rule)( (s|show|list|get)( [\w.:/@-]+)*)?$'
        - '~^(l|link)( (show|list)( [\w.:@-]+)*)?$'
        - '~^(l|link) (s|set)( dev)? [\w.@-]+ (up|down|mtu \d+)$'
        - '~^(a|addr|address) (add|del) [0-9a-f.:/]+ dev [\w.@-]+$'
        - '~^(r|route) (add|del|replace) (default|[0-9a-f.:/]+)( via [0-9a-f.:]+)?( dev [\w.@-]+)?( metric \d+)?$'
        - '~^neigh flush dev [\w.@-]+$'
    action: allow
  # -w, -r and -z are left out, because they write a file, read a file and run a command. `-i` is limited to
  # interface names. tcpdump would also accept a URL, a number or a source that is not a network, so the
  # pattern rejects names that begin like dbus, usbmon, bluetooth and nflog.
  - name: capture
    match:
      group: $network_operators
      run_as: root
      command: tcpdump
      options: ['-i ~^([ace-mo-tv-zA-Z]|b[a-km-z0-9]|d[ac-z0-9]|n[a-eg-z0-9]|u[a-rt-z0-9])[\w.@-]*$',
        "-c [0-9]*", "-s [0-9]*", -n, -e, -v, -q, -l, -t, -x, -X, -A, -D]
    action: allow
  - name: look-at-the-firewall
    match: { group: $network_operators, run_as: root, command: nft, options: [], args: list ruleset }
    action: allow
  - name: look-at-routing
    match: { group: $network_operators, run_as: root, command: vtysh, args: '~^-c show( [\w.:/]+)+$' }
    action: allow
    starts: nothing
  - name: look-at-sockets
    match: { group: $network_operators, run_as: root, command: ss, options: [-t, -u, -l, -a, -n, -p, "-4", "-6"], args: "" }
    action: allow
  - name: restart-the-network
    match:
      group: $network_operators
      run_as: root
      command: systemctl
      options: []
      args: '~^(restart|reload) (networking|systemd-networkd|NetworkManager|frr|lldpd)(\.service)?$'
    action: allow
    starts: [systemd-tty-ask-password-agent, pkttyagent]
  - name: follow-logs
    match: { group: $network_operators, run_as: root, command: tail, options: ["-n [0-9+]*", -f, -F], args: /var/log/* }
    action: allow

tests:
  - { groups: $network_operators, run: sudo ip link set dev eth0 down, expect: allow }
  - { groups: $network_operators, run: sudo ip -6 route add 2001:db8::/32 via 2001:db8::1, expect: allow }
  - { groups: $network_operators, run: sudo tcpdump -nni eth0 -c 10 port 179, expect: allow }
  - { groups: $network_operators, run: sudo vtysh -c 'show ip bgp summary', expect: allow }
  - { groups: $network_operators, run: sudo systemctl restart frr, expect: allow }
  - { groups: $network_operators, run: sudo tail -n 1 /var/log/syslog, expect: allow }
  - { groups: $network_operators, run: sudo ip netns exec x sh, expect: deny }
  - { groups: $network_operators, run: sudo ip link set dev eth0 xdp obj x.o, expect: deny }
  - { groups: $network_operators, run: sudo ip l s dev lo xdpgeneric obj x.o sec xdp, expect: deny }
  - { groups: $network_operators, run: "sudo tcpdump -i dbus://nonce-tcp:noncefile=/etc/shadow", expect: deny }
  - { groups: $network_operators, run: sudo tcpdump -i dbus-system, expect: deny }
  - { groups: $network_operators, run: sudo tcpdump -i eth0 -w /etc/passwd, expect: deny }
  - { groups: $network_operators, run: sudo vtysh -c start-shell, expect: deny }
  - { groups: $network_operators, run: sudo systemctl restart ssh, expect: deny }
  - { groups: $network_operators, run: sudo sh -c id, expect: deny }
