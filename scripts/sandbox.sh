#!/usr/bin/env bash
# Usage: sandbox.sh BIN_DIR COMMAND [ARG]...
#
# Runs COMMAND as root on a throwaway host: private mount, PID, network, IPC and host name
# namespaces, with the programs from BIN_DIR installed and the project at /run/project. Whatever
# happens there, to users and /etc too, ends with COMMAND.
#
#   netop    may use sudo; in group netops; the wrapper is the login shell
#   viewer   the wrapper is the login shell
#   plain    may use sudo; bash is the login shell
#
# Root's SSH key opens all three at localhost, once `start-sshd` has been run.
set -euo pipefail
export PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin

if [[ ${1:?} != --unshared ]]; then
    exec unshare --mount --pid --net --uts --ipc --fork --kill-child --mount-proc \
        env -i HOME=/root LANG=C.UTF-8 TERM="${TERM:-xterm}" bash "$0" --unshared "$@"
fi
(($$ == 1))
shift
umask 022

mount -t tmpfs -o mode=755 tmpfs /run
mkdir /run/{project,bin,sshd}
mount --bind -o ro "$(dirname "$0")/.." /run/project
mount --bind -o ro "$1" /run/bin
shift
cd /
for dir in etc var usr/share/pam-configs; do
    [[ -d /$dir ]] || continue
    mkdir -p /run/overlay/$dir/{upper,work}
    mount -t overlay -o "lowerdir=/$dir,upperdir=/run/overlay/$dir/upper,workdir=/run/overlay/$dir/work" overlay /$dir
done
for dir in /tmp /dev/shm; do
    mount -t tmpfs -o mode=1777 tmpfs $dir
done
for dir in /home /root /usr/local /var/log; do
    mount -t tmpfs -o mode=755 tmpfs $dir
done
chmod 700 /root
rm -rf /etc/session-wrapper /var/lib/session-wrapper /etc/ssh /etc/sudoers.d /etc/profile.d /etc/hosts /etc/nologin
mkdir /etc/{session-wrapper,ssh,sudoers.d} /usr/local/bin /root/.ssh

ip link set lo up
echo sandbox >/proc/sys/kernel/hostname
printf '127.0.0.1 localhost sandbox\n::1 localhost6\n' >/etc/hosts
printf '%s: files\n' passwd group shadow hosts sudoers >/etc/nsswitch.conf

install -m 4755 /run/bin/session-wrapper /usr/local/bin
install /run/bin/{session-authd,sessionctl} /run/project/scripts/start-sshd /usr/local/bin
echo /usr/local/bin/session-wrapper >>/etc/shells

ssh-keygen -q -t ed25519 -N '' -C host -f /etc/ssh/ssh_host_ed25519_key
ssh-keygen -q -t ed25519 -N '' -C client -f /root/.ssh/id_ed25519
cp /root/.ssh/id_ed25519.pub /etc/ssh/authorized_keys
echo "localhost $(</etc/ssh/ssh_host_ed25519_key.pub)" >/etc/ssh/ssh_known_hosts
printf '%s\n' 'BatchMode yes' 'LogLevel ERROR' 'KexAlgorithms curve25519-sha256' >/etc/ssh/ssh_config
cat >/etc/ssh/sshd_config <<'END'
ListenAddress 127.0.0.1
HostKey /etc/ssh/ssh_host_ed25519_key
AuthorizedKeysFile /etc/ssh/authorized_keys
PasswordAuthentication no
PrintLastLog no
PrintMotd no
MaxStartups 1000
AcceptEnv *
Subsystem sftp /usr/lib/openssh/sftp-server
END

add_user() {
    sed -i "/^$1:/d" /etc/{passwd,group,shadow}
    echo "$1:x:$2:$2::/home/$1:$3" >>/etc/passwd
    echo "$1:x:$2:" >>/etc/group
    echo "$1:*:20000::::::" >>/etc/shadow
    cp -r /etc/skel "/home/$1"
    chown -R "$2:$2" "/home/$1"
}
add_user netop 61001 /usr/local/bin/session-wrapper
add_user viewer 61002 /usr/local/bin/session-wrapper
add_user plain 61003 /bin/bash
sed -i '/^netops:/d' /etc/group
echo 'netops:x:61000:netop' >>/etc/group
cat >/etc/sudoers <<'END'
Defaults use_pty, secure_path="/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
root, netop, plain ALL=(ALL) NOPASSWD: ALL
@includedir /etc/sudoers.d
END

# Do not `exec`: as process 1, this shell has to reap orphans.
"$@"
exit
