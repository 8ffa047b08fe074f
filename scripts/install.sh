#!/bin/sh
# Usage: install.sh [BIN_DIR]     installs the three programs from BIN_DIR (default: ./bin if this
#                                 is an unpacked static build, else target/release)
#        install.sh --uninstall   gives users their shells back, and keeps configuration and logs
#
# For hosts without dpkg; run it as root. PREFIX is /usr/local unless set. With DESTDIR it only
# lays the files out there. No user is supervised until `sessionctl enable`.
set -eu
umask 022
here=$(cd "$(dirname "$0")/.." && pwd)
prefix=${PREFIX:-/usr/local}
root=${DESTDIR:-}
wrapper=$prefix/bin/session-wrapper
units=$prefix/lib/systemd/system

has_systemd() {
    [ -d /run/systemd/system ]
}

if [ -z "$root" ] && [ "$(id -u)" != 0 ]; then
    echo "$0: run it as root" >&2
    exit 1
fi

if [ "${1:-}" = --uninstall ]; then
    "$prefix/bin/sessionctl" disable --all --for-removal
    "$prefix/bin/sessionctl" gate off >/dev/null
    if has_systemd; then
        systemctl disable session-authd
        systemctl disable --now session-kernel session-archive session-notify
    fi
    "$prefix/bin/sessionctl" kernel unload >/dev/null
    if [ "$("$prefix/bin/sessionctl" sessions --json)" != '[]' ]; then
        # This script may itself be running in one of those logins.
        echo 'session-authd stays running for the logins that are open; stop it when they have ended.'
    elif has_systemd; then
        systemctl stop session-authd
    fi
    sed -i "\|^$wrapper\$|d" /etc/shells
    for name in session-wrapper session-authd sessionctl; do
        rm -f "$prefix/bin/$name" "$prefix"/share/man/man[18]/"$name"*.[18] "$prefix/share/zsh/vendor-completions/_$name" \
            "$prefix/share/bash-completion/completions/$name" "$prefix/share/fish/vendor_completions.d/$name.fish"
    done
    rm -f "$prefix"/share/man/man5/session-wrapper-*.5
    rm -rf "$units"/session-authd.service "$units"/session-kernel.service "$units"/session-archive.service \
        "$units"/session-notify.service "$prefix/share/doc/session-wrapper"
    exit
fi

if [ -d "$here/bin" ]; then bin=${1:-$here/bin}; else bin=${1:-$here/target/release}; fi
if [ ! -x "$bin/session-wrapper" ]; then
    echo "$0: $bin has no session-wrapper; run 'cargo build --release --locked' first" >&2
    exit 1
fi

# put MODE FROM TO: installs a file by renaming, so that a login never runs a half-written program.
put() {
    mkdir -p "$(dirname "$root$3")"
    cat "$2" >"$root$3.new"
    chmod "$1" "$root$3.new"
    mv "$root$3.new" "$root$3"
}

# An upgrade leaves the gate off only if an operator has turned it off.
if [ -e "$root$wrapper" ]; then gate=renew; else gate=on; fi
put 4755 "$bin/session-wrapper" "$wrapper"
put 755 "$bin/session-authd" "$prefix/bin/session-authd"
put 755 "$bin/sessionctl" "$prefix/bin/sessionctl"
"$bin/sessionctl" generate "$root$prefix"
for name in session-authd.service session-kernel.service session-archive.service session-notify.service; do
    sed "s|=/usr/bin/session|=$prefix/bin/session|" "$here/packaging/$name" | put 644 - "$units/$name"
done
# Unedited roles of earlier releases are replaced, as dpkg would do.
for old in base:073172767c27e8a55d58b741638c9466a9c781f3065014b37b4a55f2b3bad918 \
    helpdesk:655cdd52bee57ea8060358ef10ab8cd4ca6209a60503bc5fdcd6f5b81681dd8b \
    network-operator:67599f2609cfd32c2db81bcc6de4ff5b3cdf723415b7cbc248dfdc4084d42a64 \
    base:8a3c9d98e4d8a54a70be9d2d00315791e4ebbcc9692c2cb197dbc158ff8c30ec \
    postgresql-administrator:8c6a8de7789f2576da7d3f73d2dffe2a47d3ba1d1e47549a4f0a6c045e0e59fa \
    helpdesk:0b306241f3f7f5e4bc9ca37089cd82ae9a0d98ac8193d04754376189786c8f39 \
    network-operator:f0ffca18ba2e60cc1971f558648ad182cfde694d0ac6588526ede72b1012d069 \
    own-files:a2eae7c88f383ebf5e42babc929016f4e978e26aa3398841f158088519c1251d \
    package-maintainer-amounts-to-root:a41a5b68fb7627df1be662d8a9c9182a01caabb7bb4cb6ec13c88e3b2cb30b35 \
    web-operator:f0ad37a67c14695e25984b85a93d5d16055cb14f88cbeee36aac2113a39df8e3; do
    name=roles/${old%:*}.yaml
    if sha256sum "$root/etc/session-wrapper/$name" 2>/dev/null | grep -q "^${old#*:}"; then
        put 644 "$here/packaging/$name" "/etc/session-wrapper/$name"
    fi
done
for name in config.toml authd.toml commands.yaml agent.yaml $(cd "$here/packaging" && echo roles/*.yaml); do
    [ -e "$root/etc/session-wrapper/$name" ] || put 644 "$here/packaging/$name" "/etc/session-wrapper/$name"
done
for page in README.md CHANGELOG.md CONTRIBUTING.md SECURITY.md; do
    sed 's|](docs/|](|g' "$here/$page" | put 644 - "$prefix/share/doc/session-wrapper/$page"
done
put 755 "$here/packaging/force-command-shim" "$prefix/share/doc/session-wrapper/examples/force-command-shim"
put 755 "$here/packaging/post-to-chat" "$prefix/share/doc/session-wrapper/examples/post-to-chat"
put 644 "$here/packaging/sshd_config.example" "$prefix/share/doc/session-wrapper/examples/sshd_config.example"
put 644 "$here/packaging/roles/network-operator.yaml" "$prefix/share/doc/session-wrapper/examples/network-operator.yaml"
for file in site.yaml files/config.toml files/commands.yaml; do
    put 644 "$here/packaging/ansible/$file" "$prefix/share/doc/session-wrapper/examples/ansible/$file"
done
for page in "$here"/docs/*; do
    put 644 "$page" "$prefix/share/doc/session-wrapper/${page##*/}"
done
sed -i 's|](\.\./|](|g' "$root$prefix"/share/doc/session-wrapper/*.md
[ -z "$root" ] || exit 0

grep -qsx "$wrapper" /etc/shells || echo "$wrapper" >>/etc/shells
"$prefix/bin/sessionctl" gate $gate || echo 'The gate is not as it should be: see "sessionctl doctor".' >&2
"$prefix/bin/sessionctl" sshd || echo 'sshd is not set up for supervised users: see "sessionctl doctor".' >&2
# Stop here if the files are broken, so that the old daemon keeps running with its rules.
"$prefix/bin/sessionctl" check
if has_systemd; then
    systemctl daemon-reload
    systemctl enable session-authd session-kernel
    systemctl restart session-authd
    systemctl try-restart session-archive session-notify
    systemctl restart session-kernel || echo 'The kernel layer did not load: see "sessionctl doctor".' >&2
else
    echo "There is no systemd here: have your init system run $prefix/bin/session-authd as root."
fi
echo 'Installed. Next: sessionctl doctor, and sessionctl enable USER.'
