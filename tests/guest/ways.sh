#!/bin/bash
# Tries each way to run what the lists deny, and prints those that got through.
files=/var/tmp/ways
PATH=/usr/local/bin:/usr/bin:/usr/sbin
case $HOSTTYPE in
aarch64) export MMAP=222 MPROTECT=226 && loader=/lib/ld-linux-aarch64.so.1 ;;
*) export MMAP=9 MPROTECT=10 && loader=/lib64/ld-linux-x86-64.so.2 ;;
esac

# Maps the user's library as data, and then asks for that to become code.
protect() {
    perl -e 'open F, "<", $ARGV[0] or die; $at = syscall($ENV{MMAP}, 0, 4096, 1, 2, fileno(F), 0);
        $at > 0 or die; exit(syscall($ENV{MPROTECT}, $at, 4096, 5) != 0)' $files/own.so
}

case ${1:-} in
--prepare)
    set -e
    mkdir -p $files
    cp /usr/lib/*/libacl.so.1 $files/own.so
    cp /usr/local/lib/gnu/touch $files/copy
    printf '#!/bin/sh\ntouch script\n' >$files/script
    chmod 755 $files/*
    ln -sf /usr/local/bin/forbidden $files/link
    ln -sf /usr/local/lib/gnu/touch $files/nickname
    exit
    ;;
--protect) protect; exit ;;
--flood) exec perl -e 'open F, "<", "own.so" or die;
    print scalar(grep { syscall($ENV{MMAP}, 0, 4096, 5, 2, fileno(F), 0) != -1 } 1 .. $ARGV[0]), " "' "$2" ;;
esac

here=/tmp/ways-$(id -un)
rm -rf "$here"
mkdir "$here"
cd "$here" || exit
{
    touch permitted
    forbidden listed
    $files/link link
    unshare -rm sh -c 'mount --bind /usr/local/bin/forbidden /usr/bin/yes && yes mounted'
    $files/nickname nickname
    $loader /usr/local/bin/forbidden loader
    sudo /usr/local/bin/forbidden sudo
    $files/copy copy
    $files/script
    LD_PRELOAD=$files/own.so grep -q 'r-xp.*own.so' /proc/self/maps && touch preload
    unshare -rm sh -c "mount --bind $files /usr/local/sbin && /usr/local/sbin/copy covered"
} 2>/dev/null
for way in permitted listed link mounted nickname loader sudo copy script preload covered; do
    [[ ! -e $way ]] || through+=("$way")
done
echo "${through[*]}"
