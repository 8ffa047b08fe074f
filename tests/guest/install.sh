# shellcheck shell=bash
# Run once in a new guest: its users, and then the README's steps.
set -eu
groupadd netops
useradd -m -s /bin/bash -G netops netop
useradd -m -s /bin/bash viewer
useradd -m -s /bin/bash plain
for user in netop viewer plain; do
    cp -r /root/.ssh "/home/$user"
    chown -R "$user:" "/home/$user"
done
if command -v restorecon >/dev/null; then restorecon -R /home; fi
echo 'netop, plain ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/all
# uutils picks its tool by name, so the tests copy and rename GNU's tools, which Ubuntu also has.
mkdir /usr/local/lib/gnu
for tool in touch true false; do
    ln -s "$(type -P gnu$tool || type -P $tool)" /usr/local/lib/gnu/$tool
done
cp /usr/local/lib/gnu/touch /usr/local/bin/forbidden

dpkg -i /root/session-wrapper.deb
sessionctl doctor
sessionctl enable netop
sessionctl enable viewer
cp -a /etc/session-wrapper /root/as-installed
