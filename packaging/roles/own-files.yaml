# Own files role: edit, copy and remove files under one's own account, and transfer them with scp, sftp, rsync and git.
# It applies to the group `own-files`. To choose other groups, set the list `own_files` in the including file.
#
# Members can change every file that their account may, send it to another host, and run commands there with ssh. The
# role permits nothing as another user.
version: 2
self_contained: true
additive: true
include: base.yaml

rules:
  - name: change-own-files
    match:
      group: $own_files
      command: [cp, mv, rm, mkdir, rmdir, ln, touch, chmod, chgrp, install, tee, truncate, dd, split, patch, gunzip,
        bunzip2, unxz, unzstd, zip, unzip, vi, vim, view, vimdiff, nano, editor, sensible-editor]
    action: allow
    starts: [select-editor, gettext, update-alternatives]
  - name: transfer-files
    match:
      group: $own_files
      command: [scp, sftp, rsync, ssh, ssh-add, /usr/lib/openssh/sftp-server, /usr/libexec/openssh/sftp-server]
    action: allow
  # A client's `git clone` and `git push` start these programs here.
  - name: serve-git
    match: { group: $own_files, command: [git-upload-pack, git-receive-pack, git-upload-archive] }
    action: allow
    starts: $file_tool_helpers
  - name: sign-commits
    match: { group: $own_files, command: [ssh-keygen, gpg, gpgconf] }
    action: allow
    starts: [gpg-agent, gpg-connect-agent, dirmngr, "pinentry*", /usr/lib/gnupg/*, /usr/libexec/keyboxd, /usr/libexec/scdaemon,
      /usr/lib/openssh/ssh-sk-helper, /usr/libexec/openssh/ssh-sk-helper]

tests:
  - { groups: $own_files, run: mkdir -p drafts, expect: allow }
  - { groups: $own_files, run: sed -i s/old/new/ notes, expect: allow }
  - { groups: $own_files, run: rsync -a notes drafts/, expect: allow }
  - { groups: $own_files, run: /usr/lib/openssh/sftp-server, expect: allow }
  - { groups: $own_files, run: rm -r drafts, expect: allow }
  - { groups: $own_files, run: sudo cp notes /etc/motd, expect: deny }
  - { groups: $own_files, run: crontab notes, expect: deny }
  - { run: rm notes, expect: deny }
  - { run: /usr/lib/openssh/sftp-server, expect: deny }
