# shellcheck shell=bash
# Sourced by the other scripts: installs what they need on Debian or Ubuntu, and builds.

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=${CARGO_TARGET_DIR:-$project/target}
arm64_triple=aarch64-unknown-linux-gnu
PATH=$PATH:$HOME/.cargo/bin:/usr/sbin:/sbin

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

is_installed() {
    [[ $(dpkg-query -W -f '${Status}' "$1" 2>/dev/null) == *' installed' ]]
}

install_packages() {
    local package missing=()
    for package; do
        is_installed "$package" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian or Ubuntu. Going on, in the hope that you have: ${missing[*]}" >&2
        return 0
    fi
    echo "Installing ${missing[*]}" >&2
    if [[ " ${missing[*]} " == *' openssh-server '* ]]; then
        # Only the sshd program is needed. Trying the demo must not open a port on the host.
        echo 'Its sshd service stays off until you remove /etc/ssh/sshd_not_to_be_run.' >&2
        as_root install -D -m 644 /dev/null /etc/ssh/sshd_not_to_be_run
    fi
    as_root apt-get update -qq >&2
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >&2
}

# install_stopped_server PACKAGE SERVICE: installs a server that only the sandbox runs. Its service
# starts neither now nor at the next boot. A server that the host already has is left as it is.
install_stopped_server() (
    local package=$1 service=$2 policy=/usr/sbin/policy-rc.d
    if is_installed "$package" || [[ -e /etc/init.d/$service ]] || ! command -v apt-get >/dev/null; then
        return 0
    fi
    # Package scripts start no service while this program exits with 101.
    if [[ -e $policy || -L $policy ]]; then
        as_root mv "$policy" "$policy.saved"
        trap 'as_root mv /usr/sbin/policy-rc.d{.saved,}' EXIT
    else
        trap 'as_root rm -f /usr/sbin/policy-rc.d' EXIT
    fi
    printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin "$policy"
    install_packages "$package"
    as_root update-rc.d "$service" disable >&2
    echo "The $service service stays off until you enable it." >&2
)

has_rust() {
    local needed found
    needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$project/Cargo.toml")
    found=$(rustc --version 2>/dev/null | cut -d ' ' -f 2)
    [[ -n $found ]] && printf '%s\n' "$needed" "$found" | sort -C -V
}

install_toolchain() {
    install_packages clang gcc libc6-dev pkg-config libseccomp-dev
    has_rust && return
    PATH=$HOME/.cargo/bin:$PATH
    has_rust && return
    echo "Installing Rust into ~/.cargo, since the distribution's is missing or too old" >&2
    install_packages ca-certificates curl
    curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path >&2
}

# Lets this machine run programs for arm64, by emulation.
install_arm64_emulator() {
    install_packages qemu-user-static binfmt-support
    [[ -e /proc/sys/fs/binfmt_misc/qemu-aarch64 ]] || as_root update-binfmts --enable qemu-aarch64
}

# Lets cargo build for arm64 on another processor.
install_arm64_toolchain() {
    [[ $(uname -m) != aarch64 ]] || return 0
    as_root dpkg --add-architecture arm64
    install_packages gcc-aarch64-linux-gnu libc6-dev-arm64-cross libc6:arm64 libgcc-s1:arm64
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
    [[ -d $(rustc --print target-libdir --target "$arm64_triple") ]] || rustup target add "$arm64_triple" >&2
}

# Installs the packages that sandbox.sh needs.
install_sandbox_tools() {
    install_packages openssh-server openssh-client sudo iproute2 procps util-linux mount
}

# build debug|release: sets $bin to the directory with the three programs. BIN_DIR spares a debug build.
build() {
    local profile=${1/debug/dev}
    if [[ $1 == debug && -n ${BIN_DIR:-} ]]; then
        bin=$BIN_DIR
        return
    fi
    install_toolchain
    cargo build --manifest-path "$project/Cargo.toml" --locked --profile "$profile" --bins
    # shellcheck disable=SC2034 # for the script that sources this one
    bin=$target/$1
}

install_test_tools() {
    install_sandbox_tools
    install_packages ansible-core python3-apt asciinema opendoas libpam0g-dev busybox chromium cron dpkg-dev git make man-db mosh openssl rsync tmux \
        python3-cryptography python3-grpcio python3-scapy bindfs dropbear-bin python3-asyncssh \
        bash-completion bindfs bsdextrautils crun fuse3 gdb iputils-ping less nano psmisc strace systemd tcpdump uidmap vim xz-utils zsh \
        curl file jq python3-venv python3-yaml borgbackup faketime fish tzdata iptables nftables lsof rpm screen \
        default-jdk-headless gnupg golang-go musl-tools nodejs
    install_stopped_server nginx-light nginx
    install_stopped_server postgresql postgresql
}

# Builds sudo-rs into target/sudo-rs, for the tests that compare our parser of sudo's command line
# with it. Debian's version is too old to have sudoedit.
install_sudo_rs() {
    [[ -x $target/sudo-rs/bin/sudo ]] && return
    install_toolchain
    install_packages libpam0g-dev
    cargo install --quiet --locked --root "$target/sudo-rs" sudo-rs --version 0.2.13 --bin sudo
}

# Builds uutils, in the version that Ubuntu 26.04 has, into target/uutils.
install_uutils() {
    [[ -x $target/uutils/bin/coreutils ]] && return
    install_toolchain
    CARGO_PROFILE_DEV_DEBUG=0 cargo install --quiet --locked --debug \
        --root "$target/uutils" coreutils --version 0.8.0 --features feat_os_unix_musl
}

# Builds the two kinds of coreutils that are one file: uutils, and GNU's, from the distribution's
# source package, into target/gnu-coreutils.
install_single_binary_coreutils() {
    install_toolchain
    install_packages make xz-utils
    # GNU's configure script uses one processor for a long time.
    [[ -x $target/gnu-coreutils/bin/coreutils ]] || build_gnu_coreutils &
    install_uutils
    wait $!
}

build_gnu_coreutils() (
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    cd "$work" || exit
    # apt gets lists of its own, so that the host's sources stay as they are.
    mkdir -p lists/partial
    # shellcheck disable=SC2016 # apt expands these
    apt-get indextargets --format 'deb-src $(REPO_URI) $(RELEASE) main' 'Identifier: Packages' 'Component: main' |
        grep -E "/(debian|ubuntu)/ $(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release) " | sort -u >sources.list
    local apt=(apt-get -qq -o "Dir::Etc::SourceList=$work/sources.list" -o Dir::Etc::SourceParts=-
        -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work" -o "APT::Sandbox::User=$(id -un)")
    "${apt[@]}" update
    "${apt[@]}" source --download-only coreutils
    tar --extract --strip-components=1 --file coreutils_*.orig.tar.xz
    FORCE_UNSAFE_CONFIGURE=1 ./configure --quiet --enable-single-binary --disable-nls --disable-dependency-tracking \
        CFLAGS='-O0 -w'
    make --silent --jobs "$(nproc)" >/dev/null
    install -D src/coreutils "$target/gnu-coreutils/bin/coreutils"
)

# Installs two storage servers from conda-forge, and ClickHouse as a Python module, for the tests of
# the archive. Without micromamba, those tests say that they skip.
install_storage_servers() {
    local dir=$project/target
    if [[ ! -x $dir/storage/bin/weed ]] && command -v micromamba >/dev/null; then
        micromamba create --quiet --yes --prefix "$dir/storage" --channel conda-forge minio-server minio-client seaweedfs >&2 ||
            echo 'The storage servers could not be installed.' >&2
    fi
    if [[ -x $dir/storage/bin/weed ]] && ! "$dir/chdb/bin/python" -c 'import chdb' 2>/dev/null; then
        /usr/bin/python3 -m venv "$dir/chdb"
        "$dir/chdb/bin/pip" install --quiet 'chdb==4.*'
    fi
}

# Runs cargo as this user, and what it has built as root.
as_root_in_cargo() {
    local runner=()
    if ((EUID != 0)); then
        runner=(--config "target.'cfg(all())'.runner = ['sudo', '--preserve-env']")
    fi
    cargo "${runner[@]}" "$@"
}
