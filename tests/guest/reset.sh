# shellcheck shell=bash
# Run before each test: undoes what the one before may have changed. The rules are back already.
set -eu
for user in netop viewer plain; do
    if [[ -e /var/lib/systemd/linger/$user ]]; then loginctl disable-linger "$user"; fi
    if pgrep -u "$user" >/dev/null; then loginctl terminate-user "$user" || true; fi
done
while pgrep -x session-wrapper >/dev/null; do sleep 0.2; done
if [[ -e /etc/systemd/logind.conf.d ]]; then
    rm -r /etc/systemd/logind.conf.d
    systemctl restart systemd-logind
fi
if [[ -e /etc/ssh/sshd_config.d/test.conf ]]; then
    rm /etc/ssh/sshd_config.d/test.conf
    systemctl restart ssh
fi
cp /root/as-installed/{config.toml,authd.toml,agent.yaml} /etc/session-wrapper
if [[ -e /sys/fs/bpf/session-wrapper ]]; then
    systemctl stop session-kernel
    sessionctl kernel unload
fi
if id robot &>/dev/null; then
    loginctl disable-linger robot
    loginctl terminate-user robot || true
    while pgrep -u robot >/dev/null; do sleep 0.2; done
    sessionctl disable robot
    userdel -r robot
    rm -f /etc/sudoers.d/robot
fi
if compgen -G '/var/lib/session-wrapper/offline-accounts.v1/*' >/dev/null; then systemctl restart session-kernel; fi
[[ -e /usr/lib/session-wrapper/pam_session_wrapper.so ]] || sessionctl gate on
rm -f /etc/sssd/conf.d/session-wrapper.conf /etc/sssd/sssd.conf
rm -rf /home/netop/.config /tmp/{ran,own} /etc/sudoers.d/{test,no-pty}
if [[ -e /var/lib/session-wrapper/archive ]]; then systemctl disable --now session-archive storage; fi
if [[ -e /var/lib/session-wrapper/notify ]]; then systemctl disable --now session-notify; systemctl stop webhook; fi
systemctl stop session-authd
rm -rf /var/lib/session-wrapper/{audit.*,chain-head.v1,clock.json,recordings,archive,approvals,notify,last-good-people.json}
rm -rf /etc/session-wrapper/people.yaml /root/keys
systemctl reset-failed
systemctl start session-authd
