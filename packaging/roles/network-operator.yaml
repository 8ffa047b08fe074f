# Network operator role: show and change addresses, links and routes, capture packets, and read logs.
# It applies to the group `netops`. To choose other groups, set the list `network_operators` in the including file.
#
# Its members can read and redirect the host's traffic. For `tcpdump -w FILE`, create the directory for captures:
#   install -d -g netops -m 750 /var/lib/captures
version: 2
self_contained: true
additive: true
include: base.yaml

lists:
  network_operators: [netops]
  network_log_readers: [cat, tac, head, tail, grep, egrep, fgrep, less, more, wc, ls, du, stat, find, file, diff, cmp,
    awk, gawk, mawk, cut, jq, zcat, zgrep, zegrep, zfgrep, xzcat, bzcat, zstdcat, md5sum, sha256sum, namei, getfacl]

rules:
  - name: probe
    match:
      group: $network_operators
      command: [ping, traceroute, tracepath, mtr, dig, host, nslookup, ethtool, bridge, tc, curl, ssh, ssh-add]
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
        - '~^(l|link) (s|set)( dev)? [\w.@-]+ (up|down|mtu \d+|master [\w.@-]+|nomaster)$'
        - '~^(l|link) add( name)? [\w.-]+ type (bridge|dummy)$'
        - '~^(l|link) add link [\w.-]+ name [\w.-]+ type vlan id \d+$'
        - '~^(l|link) (del|delete)( dev)? [\w.@-]+$'
        - '~^(a|addr|address) (add|del) [0-9a-f.:/]+ dev [\w.@-]+$'
        - '~^(r|route) (add|del|replace) (default|[0-9a-f.:/]+)( via [0-9a-f.:]+)?( dev [\w.@-]+)?( metric \d+)?$'
        - '~^neigh flush dev [\w.@-]+$'
    action: allow
    confine: { capabilities: net_admin, sockets: [inet, netlink] }
  # -w and -r reach only the directory for captures. -z is left out, because it runs a command. `-i` is limited to
  # interface names. tcpdump would also accept a URL, a number or a source that is not a network, so the
  # pattern rejects names that begin like dbus, usbmon, bluetooth and nflog.
  - name: capture
    match:
      group: $network_operators
      run_as: root
      command: tcpdump
      options: ['-i ~^([ace-mo-tv-zA-Z]|b[a-km-z0-9]|d[ac-z0-9]|n[a-eg-z0-9]|u[a-rt-z0-9])[\w.@-]*$',
        "-c [0-9]*", "-s [0-9]*", "-w *", "-r *", "-Q *", -n, -e, -v, -q, -l, -p, -t, -x, -S, -U, -X, -A, -D]
    action: allow
    confine: { read: [/sys/class/net, /sys/devices/virtual/net], write: /var/lib/captures, capabilities: net_raw,
      sockets: [inet, packet, netlink] }
  - name: remove-captures
    match: { group: $network_operators, run_as: root, command: rm, options: [-f], args: "*.pcap" }
    action: allow
    confine: { write: /var/lib/captures }
  - name: look-at-the-firewall
    match: { group: $network_operators, run_as: root, command: nft, options: [], args: list ruleset }
    action: allow
    confine: { capabilities: net_admin, sockets: netlink }
  - name: look-at-routing
    match: { group: $network_operators, run_as: root, command: vtysh, args: '~^-c show( [\w.:/]+)+$' }
    action: allow
    starts: nothing
  - name: look-at-sockets
    match:
      group: $network_operators
      run_as: root
      command: [ss, netstat]
      options: [-t, -u, -x, -w, -l, -a, -n, -p, -e, -i, -s, "-4", "-6"]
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
  - name: read-network-logs
    match: { group: $network_operators, run_as: root, command: [$network_log_readers, journalctl] }
    action: allow
    starts: [gzip, sed, expr]
    # journalctl needs the boot id to tell this boot from earlier ones.
    confine: { read: [/var/log, /run/log/journal, /proc/sys/kernel/random/boot_id] }

tests:
  - { groups: $network_operators, run: sudo ip addr add 192.0.2.1/24 dev eth0, expect: allow }
  - { groups: $network_operators, run: sudo ip route add 198.51.100.0/24 via 192.0.2.254, expect: allow }
  - { groups: $network_operators, run: sudo ip link set dev eth0 down, expect: allow }
  - { groups: $network_operators, run: sudo tcpdump -nni lo -c 1 -w /var/lib/captures/lo.pcap icmp, expect: allow }
  - { groups: $network_operators, run: sudo rm /var/lib/captures/lo.pcap, expect: allow }
  - { groups: $network_operators, run: sudo vtysh -c 'show ip bgp summary', expect: allow }
  - { groups: $network_operators, run: sudo systemctl restart frr, expect: allow }
  - { groups: $network_operators, run: sudo tail -n 1 /var/log/syslog, expect: allow }
  - { groups: $network_operators, run: sudo ip netns exec x sh, expect: deny }
  - { groups: $network_operators, run: sudo ip link set dev eth0 xdp obj x.o, expect: deny }
  - { groups: $network_operators, run: sudo ip l s dev lo xdpgeneric obj x.o sec xdp, expect: deny }
  - { groups: $network_operators, run: "sudo tcpdump -i dbus://nonce-tcp:noncefile=/etc/shadow", expect: deny }
  - { groups: $network_operators, run: sudo tcpdump -i dbus-system, expect: deny }
  - { groups: $network_operators, run: sudo tcpdump -i eth0 -w x -z sh, expect: deny }
  - { groups: $network_operators, run: sudo vtysh -c start-shell, expect: deny }
  - { groups: $network_operators, run: sudo systemctl restart ssh, expect: deny }
  - { groups: $network_operators, run: sudo sh -c id, expect: deny }
