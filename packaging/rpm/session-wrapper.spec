# scripts/build-rpm.sh lays the files out, and defines package_version and staged.
# The programs are packaged as they were built.
%global debug_package %{nil}
%global __os_install_post %{nil}
%global _build_id_links none

Name: session-wrapper
Version: %{package_version}
Release: 1
Summary: Authorize and record every command run over SSH
License: Apache-2.0
Requires: pam, shadow-utils
Requires(post): coreutils, grep
Requires(preun): grep, sed

%description
A login shell that asks local rules or a TACACS+ server before each exec,
keeps an audit log, and guards the forwarded SSH agent.
Installing it supervises nobody: see "sessionctl enable".

%install
cp -a "%{staged}/." "%{buildroot}"

%post
# $1 is 1 on a first install, and more on an upgrade.
grep -qsx /usr/bin/session-wrapper /etc/shells || echo /usr/bin/session-wrapper >>/etc/shells
is_valid=true
findings=$(sessionctl check) || is_valid=false
if [ "$1" = 1 ]; then
    systemctl --quiet --no-reload enable session-authd.service session-kernel.service || true
else
    # The operator has to see what `check` says about files that were kept.
    echo "$findings" | grep -v '^ok ' >&2 || true
fi
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
    # An operator who has disabled a unit keeps it so. The old kernel layer holds until the new one is attached.
    if $is_valid; then
        for unit in session-authd.service session-kernel.service; do
            if systemctl --quiet is-enabled $unit; then action=restart; else action=try-restart; fi
            systemctl $action $unit || true
        done
        systemctl try-restart session-archive.service session-notify.service || true
    else
        echo 'session-authd is not restarted: see "sessionctl check".' >&2
    fi
fi
# An upgrade leaves the gate off only if an operator has turned it off.
if [ "$1" = 1 ]; then action=on; else action=renew; fi
sessionctl gate $action >&2 || echo 'The gate is not as it should be: see "sessionctl doctor".' >&2
sessionctl sshd >&2 || echo 'sshd is not set up for supervised users: see "sessionctl doctor".' >&2

# These packages bring or replace a PAM service that has to ask the gate. So may any that has a file there.
%triggerin -- sudo, sudo-rs, opendoas, polkit, util-linux, util-linux-user, shadow-utils
sessionctl gate renew >/dev/null || echo 'The gate is not as it should be: see "sessionctl doctor".' >&2

%transfiletriggerin -- /etc/pam.d /usr/lib/pam.d
sessionctl gate renew >/dev/null || echo 'The gate is not as it should be: see "sessionctl doctor".' >&2

%preun
set -e
# $1 is 0 on removal, and more on an upgrade.
[ "$1" = 0 ] || exit 0
# This fails, and so stops the removal, if somebody would be locked out.
sessionctl disable --all --for-removal
sessionctl gate off >/dev/null
sed -i '\|^/usr/bin/session-wrapper$|d' /etc/shells
systemctl --quiet --no-reload disable session-authd.service session-kernel.service session-archive.service session-notify.service || true
if [ -d /run/systemd/system ]; then
    systemctl stop session-kernel.service session-archive.service session-notify.service || true
fi
sessionctl kernel unload >/dev/null
if [ "$(sessionctl sessions --json)" != '[]' ]; then
    # This very command may be running in one of them.
    echo 'session-authd stays running for the logins that are open; stop it when they have ended.' >&2
elif [ -d /run/systemd/system ]; then
    systemctl stop session-authd.service || true
fi

%postun
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
fi

%files
%defattr(-,root,root,-)
%attr(4755,root,root) /usr/bin/session-wrapper
/usr/bin/session-authd
/usr/bin/sessionctl
/usr/lib/systemd/system/*.service
%dir /etc/session-wrapper
%dir /etc/session-wrapper/roles
%config(noreplace) /etc/session-wrapper/*.*
%config(noreplace) /etc/session-wrapper/roles/*
%doc /usr/share/doc/session-wrapper
%license /usr/share/licenses/session-wrapper
/usr/share/man/man*/*
/usr/share/bash-completion/completions/*
/usr/share/fish/vendor_completions.d/*
/usr/share/zsh/site-functions/*
