# Own files role: edit, copy and remove files under one's own account, and transfer them with scp, sftp, rsync and git.
# It applies to the group `own-files`. To choose other groups, set the list `own_files` in the including file.
#
# The programs change files only in `own_directories`: the home directory, /tmp and /var/tmp. They can read, and send
# to another host, every file that the account may read. The role permits nothing as another user.
version: 2
self_contained: true
include: base.yaml

# base.yaml defines both lists, and lets the same groups use sed, find, tar and git in the same directories.
rules:
  - name: change-own-files
    match:
      group: $own_files
      command: [cp, mv, rm, mkdir, rmdir, ln, touch, chmod, tee, truncate, split, patch, gunzip, zip, unzip,
        vi, vim, view, vimdiff, nano, editor, sensible-editor]
    action: allow
    starts: [select-editor, gettext, update-alternatives]
    confine: { read: /, write: $own_directories, sockets: $own_sockets }
  # These programs pass the user's options to ssh, so the user can also run commands on other hosts.
  - name: transfer-files
    match:
      group: $own_files
      command: [scp, sftp, rsync, /usr/lib/openssh/sftp-server, /usr/libexec/openssh/sftp-server]
    action: allow
    starts: [ssh]
    confine: { read: /, write: $own_directories, sockets: $own_sockets }

tests:
  - { groups: $own_files, run: mkdir -p drafts, expect: allow }
  - { groups: $own_files, run: sed -i s/old/new/ notes, expect: allow, rule: file-tools-on-own-files }
  - { groups: $own_files, run: rsync -a notes drafts/, expect: allow }
  - { groups: $own_files, run: /usr/lib/openssh/sftp-server, expect: allow }
  - { groups: $own_files, run: rm -r drafts, expect: allow }
  - { groups: $own_files, run: sudo cp notes /etc/motd, expect: deny }
  - { groups: $own_files, run: crontab notes, expect: deny }
  - { run: rm notes, expect: deny }
  - { run: /usr/lib/openssh/sftp-server, expect: deny }
