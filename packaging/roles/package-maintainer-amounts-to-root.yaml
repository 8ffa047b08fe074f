# Package maintainer role. It equals full root access: package scripts run as root, and dpkg's prompts offer a shell.
# It applies to the group `packagers`. To choose other groups, set the list `package_maintainers` in the including file.
version: 2
self_contained: true
additive: true
include: base.yaml

lists:
  package_maintainers: [packagers]

rules:
  # `starts_as` is needed because apt downloads as `_apt`, and a package's scripts may switch to its service's user.
  - name: manage-packages
    match:
      group: $package_maintainers
      run_as: root
      command: [apt, apt-get]
      options: [-y, -q, -s, -f, --no-install-recommends, --only-upgrade, --purge, "-t *"]
      args: [update, upgrade, dist-upgrade, full-upgrade, autoremove, clean, "install **", "remove **", "purge **"]
      env: { DEBIAN_FRONTEND: [noninteractive, readline, dialog] }
    action: allow
    starts: anything
    starts_as: "*"
  - name: install-package-files
    match:
      group: $package_maintainers
      run_as: root
      command: dpkg
      options: [-i, -r, -P, --configure, -a]
      env: { DEBIAN_FRONTEND: [noninteractive, readline, dialog] }
    action: allow
    starts: anything
    starts_as: "*"
  - name: ask-about-packages
    match: { group: $package_maintainers, command: [apt, apt-get, apt-mark, dpkg, dpkg-deb] }
    action: allow
    starts: [/usr/lib/apt/methods/*, tar, rm]

tests:
  - { groups: $package_maintainers, run: sudo apt-get update, expect: allow }
  - { groups: $package_maintainers, run: sudo DEBIAN_FRONTEND=noninteractive apt-get -y install tmux, expect: allow }
  - { groups: $package_maintainers, run: dpkg --unpack x.deb, under: sudo apt-get upgrade, expect: allow }
  - { groups: $package_maintainers, run: sudo dpkg -i /srv/one.deb, expect: allow }
  - { groups: $package_maintainers, run: "sudo apt-get -o APT::Update::Pre-Invoke::=sh update", expect: deny }
  - { groups: $package_maintainers, run: sudo APT_CONFIG=/tmp/x apt-get update, expect: deny }
  - { groups: $package_maintainers, run: sudo sh, expect: deny }
