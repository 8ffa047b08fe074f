# shellcheck shell=bash
# Puts the programs /root/coreutils (uutils) and /root/sudo (sudo-rs) where Ubuntu has them.
set -eu
dir=/usr/lib/cargo/bin
mkdir -p $dir/coreutils

install -m 4755 /root/sudo $dir/sudo
ln -sf sudo $dir/sudoedit
mv /usr/bin/sudo{,.ws}
ln -sf sudo.ws /usr/bin/sudoedit.ws
rm /usr/bin/sudoedit
for name in sudo sudoedit; do
    ln -sf $dir/$name /etc/alternatives/$name
    ln -s /etc/alternatives/$name /usr/bin/$name
done

# The tools are hard links of one file. GNU's stay under other names, and serve as cp, mv and rm.
install /root/coreutils /usr/bin/coreutils
mapfile -t tools < <(coreutils --list)
perl - $dir/coreutils "${tools[@]}" <<'END'
    my $dir = shift;
    for my $tool (grep { -f "/usr/bin/$_" && !/^(coreutils|hostname|kill|more|uptime)$/ } @ARGV) {
        link "/usr/bin/coreutils", "$dir/$tool" or die "$tool: $!";
        rename "/usr/bin/$tool", "/usr/bin/gnu$tool" or die "$tool: $!";
        symlink $tool =~ /^(cp|mv|rm)$/ ? "gnu$tool" : "../lib/cargo/bin/coreutils/$tool", "/usr/bin/$tool" or die "$tool: $!";
    }
END
cat --version | grep uutils
sudo --version 2>&1 | grep sudo-rs
