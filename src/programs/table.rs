//! The table of facts about particular programs. Each name appears in only one row.

use Fact::*;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fact {
    Shell,
    /// The shell takes the value of `-o` from the next argument, even inside a group such as `-oc`.
    OptionValueIsNextWord,
    /// The program's job is to run the command that it is given.
    Launcher,
    /// The launcher's command can be read from its arguments. It follows these options, which are
    /// written as for [`Options`], and this many operands.
    CommandFollows {
        options: &'static str,
        operands: usize,
    },
    Interpreter,
    /// A pager, an editor or a console. It starts a shell when the user presses a key for that.
    Interactive,
    /// The program has another job, but can be made to start a shell.
    ShellEscape,
    /// Started as root, the program switches to an account of its own, and fails if it cannot.
    DropsPrivileges,
    /// A name under which hosts install sudo.
    Sudo,
    Sudoedit,
    /// The program starts a command as another user, in an environment that it builds itself.
    SwitchesUser,
    /// A Linux-PAM module starts the program by its full path, with no environment.
    PamHelper,
    /// The program is on the built-in allowlist: a stock login runs it before its first prompt.
    Allowlisted,
    /// The program becomes the tool that its first argument names.
    Toolbox,
    /// `argv[0]` turns the program into a different tool.
    MultiCall,
    /// Like `MultiCall`, but release 0.1 treated all of the program's names as one command.
    MultiCallSince0_2,
    /// Under this name a program is restricted, and under all its other names it is not.
    RestrictedVariant,
    /// The program's common options. Each is its letter, then `:` if it takes a value and `=` if it
    /// does not, and then its long name.
    Options(&'static str),
    FirstOperandIsPattern,
    /// As root, the program shows or changes any file that the user names.
    FileTool,
    /// As root, the program gives full control unless a rule spells out its arguments.
    AdminTool,
    /// As root and with any of these arguments, the program is as good as a root shell.
    RootShellWith(&'static [&'static str]),
    /// With any of these arguments, the program makes a command run outside any login.
    LeavesLoginWith(&'static [&'static str]),
    /// A rule that permits any of these arguments lets the user start every systemd unit.
    StartsAnyUnitWith(&'static [&'static str]),
    /// The program is a package manager, whose helpers differ from one package to the next.
    Installer,
    /// With `-i`, the program installs a package from a file.
    InstallsPackageFiles,
    /// The program changes user or leads out of the login, so a drafted rule keeps its arguments
    /// even for the login's own user.
    ArgumentsAlwaysMatter,
    /// These verbs take the name of a unit or a package, and are equally harmless for every name.
    /// `restart` is not, since some units power off or give a root shell.
    VerbsForAnyName(&'static str),
}

/// Each row has names, separated by spaces, and the facts about the programs of those names.
#[rustfmt::skip]
pub const TABLE: &[(&str, &[Fact])] = &[
    // Shells.
    ("sh bash dash", &[Shell, Allowlisted, OptionValueIsNextWord]),
    ("rbash", &[Shell, RestrictedVariant, OptionValueIsNextWord]),
    ("ash hush ksh mksh lksh oksh yash posh zsh csh bsd-csh tcsh fish nu elvish xonsh pwsh",
        &[Shell]),
    ("rksh rzsh", &[Shell, RestrictedVariant]),

    // Programs that change user, and their helpers.
    ("sudo", &[Launcher, Sudo, ArgumentsAlwaysMatter]),
    ("sudo-rs", &[Launcher, Sudo]),
    ("su doas runuser pkexec", &[Launcher, SwitchesUser, ArgumentsAlwaysMatter]),
    ("su-rs", &[SwitchesUser]),
    ("sudo.ws", &[Sudo]),
    ("unix_chkpwd unix_update tcb_chkpwd mkhomedir_helper pwhistory_helper", &[PamHelper]),
    ("sudoedit", &[RestrictedVariant, FileTool, ArgumentsAlwaysMatter, Sudoedit]),
    ("sudoedit-rs sudoedit.ws", &[Sudoedit]),

    // Programs whose job is to run another.
    ("run0 chrt taskset prlimit choom uclampset numactl cgexec time setpriv setarch linux \
      capsh runcon aa-exec xargs parallel find watch flock chroot unshare nsenter bwrap \
      firejail fakeroot faketime eatmydata script unbuffer rlwrap chronic logsave openvt \
      tmux screen mosh-server ssh-agent dbus-run-session start-stop-daemon strace ltrace \
      perf valgrind systemd-cat systemd-inhibit session-wrapper",
        &[Launcher]),
    ("sg", &[Launcher, ArgumentsAlwaysMatter]),
    ("newgrp", &[Launcher, MultiCallSince0_2, ArgumentsAlwaysMatter]),
    ("env",
        &[Launcher,
          Allowlisted,
          CommandFollows { options: "i=ignore-environment u:unset C:chdir v=debug", operands: 0 }]),
    ("nohup", &[Launcher, CommandFollows { options: "", operands: 0 }]),
    ("nice", &[Launcher, CommandFollows { options: "n:adjustment", operands: 0 }]),
    ("ionice",
        &[Launcher, CommandFollows { options: "c:class n:classdata t=ignore", operands: 0 }]),
    ("timeout",
        &[Launcher,
          CommandFollows { options: "s:signal k:kill-after v=verbose f=foreground \
            p=preserve-status", operands: 1 }]),
    ("stdbuf", &[Launcher, CommandFollows { options: "i:input o:output e:error", operands: 0 }]),
    ("setsid", &[Launcher, CommandFollows { options: "c=ctty f=fork w=wait", operands: 0 }]),
    ("ip", &[Launcher, RootShellWith(&["netns exec x sh", "vrf exec x sh", "-batch x"])]),
    ("busybox toybox coreutils", &[Launcher, Toolbox]),
    ("run-parts", &[Launcher, Allowlisted]),
    ("systemd-run", &[Launcher, ArgumentsAlwaysMatter, LeavesLoginWith(&["--user sh"])]),

    // Interpreters, pagers, editors and consoles.
    ("python pypy perl ruby node nodejs php lua luajit tclsh expect awk gawk mawk", &[Interpreter]),
    ("less more most pg w3m lynx info vi vim view vimdiff ex nvi nvim nano pico joe mcedit \
      mc emacs ed gdb ftp sftp lftp telnet mysql mariadb psql sqlite",
        &[Interactive]),
    ("vtysh", &[Interactive, RootShellWith(&["", "-c start-shell"])]),

    // Package managers.
    ("apt apt-get",
        &[Installer,
          Options("t:target-release y=yes q=quiet s=simulate"),
          RootShellWith(&["install x", "install ./x.deb", "-o A=b update", "update -o A=b"]),
          VerbsForAnyName("install reinstall remove purge")]),
    ("aptitude dnf yum",
        &[Installer,
          RootShellWith(&["install x", "install ./x.deb", "-o A=b update", "update -o A=b"])]),
    ("dpkg",
        &[Installer,
          InstallsPackageFiles,
          Options("i=install r=remove P=purge l=list s=status L=listfiles"),
          RootShellWith(&["-i x", "-i /tmp/x.deb", "--install x"])]),
    ("dpkg-reconfigure", &[Installer]),
    ("rpm",
        &[Installer,
          InstallsPackageFiles,
          RootShellWith(&["-i x", "-i /tmp/x.deb", "--install x"])]),

    // Administration.
    ("man make ssh docker", &[ShellEscape, AdminTool]),
    ("git", &[ShellEscape, MultiCall, AdminTool]),
    ("tar rsync sed", &[ShellEscape, FileTool]),
    ("journalctl",
        &[ShellEscape,
          Options("u:unit n:lines p:priority S:since U:until o:output t:identifier g:grep \
            f=follow r=reverse e=pager-end k=dmesg x=catalog q=quiet"),
          RootShellWith(&["--cursor-file=/etc/passwd"])]),
    ("systemctl",
        &[ShellEscape,
          MultiCall,
          Options("t:type p:property n:lines o:output a=all l=full q=quiet"),
          RootShellWith(&["edit cron", "link /tmp/x.service", "enable /tmp/x.service",
            "set-environment A=b"]),
          VerbsForAnyName("status show cat is-active is-enabled is-failed"),
          StartsAnyUnitWith(&["start debug-shell", "restart debug-shell"])]),
    ("tcpdump",
        &[ShellEscape,
          DropsPrivileges,
          RootShellWith(&["-z sh", "-w /etc/passwd", "-i lo -w /etc/passwd"])]),
    ("at",
        &[ShellEscape,
          MultiCallSince0_2,
          AdminTool,
          ArgumentsAlwaysMatter,
          LeavesLoginWith(&["now", "-f x now"])]),
    ("crontab",
        &[ShellEscape, AdminTool, ArgumentsAlwaysMatter, LeavesLoginWith(&["-e", "x", "-"])]),
    ("vipw", &[MultiCallSince0_2, AdminTool]),
    ("passwd chpasswd usermod useradd gpasswd adduser visudo mount insmod sysctl podman \
      lxc sessionctl pip npm gem",
        &[AdminTool]),
    ("chsh", &[AdminTool, ArgumentsAlwaysMatter, LeavesLoginWith(&["", "-s /bin/sh"])]),

    // Tools for files and logs.
    ("xz", &[MultiCallSince0_2, FileTool]),
    ("tee cp mv ln dd install chmod chown chgrp setfacl setcap truncate rm curl wget scp \
      cat zcat sort cut od xxd strings base diff gzip unzip zip",
        &[FileTool]),
    ("tail", &[FileTool, Options("n:lines c:bytes s:sleep-interval f=follow q=quiet v=verbose")]),
    ("head", &[FileTool, Options("n:lines c:bytes q=quiet v=verbose")]),
    ("grep",
        &[FileTool,
          FirstOperandIsPattern,
          Options("e:regexp m:max-count A:after-context B:before-context C:context \
            i=ignore-case v=invert-match c=count n=line-number w=word-regexp E=extended-regexp \
            F=fixed-strings l=files-with-matches")]),
    ("zgrep", &[FileTool, FirstOperandIsPattern]),
    ("dmesg", &[Options("l:level T=ctime w=follow")]),

    // The rest of the built-in allowlist, and programs with several names.
    ("id groups uname which tty stty dircolors tput lesspipe basename dirname locale \
      locale-check mesg clear_console",
        &[Allowlisted]),
    ("udevadm kmod lvm xtables-legacy-multi xtables-nft-multi dropbearmulti rustup", &[MultiCall]),
    ("pgrep killall5 skill last cppw tune2fs dumpe2fs dmsetup hostname systemd-mount \
      whatis exim4 tset tic lnstat zstd lz4",
        &[MultiCallSince0_2]),
    ("rvim rview rnano red", &[RestrictedVariant]),
    ("batch", &[ArgumentsAlwaysMatter]),
];
