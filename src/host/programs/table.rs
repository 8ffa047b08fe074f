//! The table of facts about particular programs. Each name appears in only one row.

use Fact::*;
use FileAccess::*;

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
    /// The program has a service run the command that it is given, outside the login.
    RunsElsewhere,
    Interpreter,
    /// A pager, an editor or a console. It starts a shell when the user presses a key for that.
    Interactive,
    /// The program has another job, but can be made to start a shell.
    ShellEscape,
    /// The program needs a temporary file even to read.
    NeedsScratch,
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
    /// A stock start-up file runs the program with exactly these arguments, whoever the user is.
    AtStartUp(&'static str),
    /// The same for the file that a login shell reads when it ends.
    AtLogout(&'static str),
    /// The program becomes the tool that its first argument names.
    Toolbox,
    /// `argv[0]` turns the program into a different tool.
    MultiCall,
    /// Under this name a program is restricted, and under all its other names it is not.
    RestrictedVariant,
    /// The program's common options. Each is its letter, then `:` if it takes a value and `=` if it
    /// does not, and then its long name.
    Options(&'static str),
    /// The first operand is a pattern and not a file, unless one of these options gives the pattern.
    FirstOperandIsPattern {
        unless: &'static str,
    },
    /// The first operand is a mode, an owner or a script, and not a file.
    FirstOperandIsSetting,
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
    /// No argument makes the program show a file, change anything or run a command.
    Harmless,
    /// These options name no file and run no command. One that ends with `:` takes a value, and is
    /// harmless with every value. `-NUMBER` stands for options such as `-20`.
    HarmlessOptions(&'static str),
    /// The operands are names or filters, and never files or commands.
    HarmlessOperands,
    /// The program says something about the paths that it is given, but opens none of them.
    OnlyLooksUpPaths,
    /// Any operands are harmless after one of these verbs. A verb may have several words.
    HarmlessVerbs(&'static [&'static str]),
    /// Any arguments, options included, are harmless if one of these verbs comes first.
    VerbsForAnyArguments(&'static str),
    /// These verbs are harmless if the rule gives at least the start of each name that follows.
    VerbsForListedNames(&'static str),
    /// The word after one of these keywords is a name, an address or a number.
    KeywordsWithValue(&'static str),
    /// With any of these arguments, the program shows a file that it has no other reason to read.
    ReadsAnyFileWith(&'static [&'static str]),
    /// The program acts on what the user types, even if a rule spells out its arguments.
    ObeysInput,
    /// Like `ObeysInput`, but only with one of these arguments.
    ObeysInputWith(&'static str),
    /// With one of these options, the console runs one statement and reads none from the user.
    RunsOneStatementWith(&'static str),
    /// The program takes code or configuration from its working directory.
    TrustsWorkingDirectory,
    /// Under sudo, the program puts its pager in a mode that opens no file and starts no program.
    RestrictsItsPager,
    /// The program starts a shell only with lines that it builds from a service's own configuration.
    BuildsItsShellLines,
    /// An exit status up to this one is an answer, such as "no match", and not an error.
    AnswersWithStatusUpTo(u32),
    /// The program only works on the files that its arguments name, so it can be confined to them.
    Files(FileAccess),
}

/// What a program does to the files that its arguments name.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FileAccess {
    Reads,
    /// The program reads the files, but changes them if an argument begins with one of these.
    WritesWith(&'static str),
    Writes,
    /// The program writes the last file and reads the others.
    Copies,
    /// The program writes the first file if it creates an archive, and otherwise it is a copier.
    Archives,
}

const GREP_PATTERN: Fact = FirstOperandIsPattern { unless: "-e --regexp -f --file" };
const SAYS_NO: Fact = AnswersWithStatusUpTo(1);
const GREP_OPTIONS: Fact =
    HarmlessOptions("-e: -m: -A: -B: -C: -i -v -c -n -w -x -o -h -H -l -q -s -a -E -F");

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
    ("sudoedit-rs sudoedit.ws", &[FileTool, Sudoedit]),

    // Programs whose job is to run another.
    ("run0", &[Launcher, RunsElsewhere]),
    ("machinectl", &[RunsElsewhere]),
    ("chrt taskset prlimit choom uclampset numactl cgexec time setpriv setarch linux \
      capsh runcon aa-exec xargs parallel watch flock chroot unshare nsenter bwrap \
      firejail fakeroot faketime eatmydata script unbuffer rlwrap chronic logsave openvt \
      tmux screen mosh-server ssh-agent dbus-run-session start-stop-daemon strace ltrace \
      perf valgrind systemd-cat systemd-inhibit session-wrapper",
        &[Launcher]),
    ("sg", &[Launcher, ArgumentsAlwaysMatter]),
    ("newgrp", &[Launcher, MultiCall, ArgumentsAlwaysMatter]),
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
    ("find",
        &[Launcher,
          Files(WritesWith("-delete -exec -ok -fprint -fls")),
          HarmlessOptions("-name: -iname: -path: -type: -mtime: -mmin: -size: -user: -group: \
            -maxdepth: -mindepth: -xdev -empty -print -print0 -ls")]),
    // After `ip link`, the abbreviation `s` means `set`.
    ("ip",
        &[Launcher,
          RootShellWith(&["netns exec x sh", "vrf exec x sh", "-batch x",
            "l s dev lo xdpgeneric obj x.o sec xdp"]),
          HarmlessOptions("-4 -6 -br -brief -c -d -j -o -p -s"),
          HarmlessVerbs(&["a", "addr", "address", "n", "neigh", "rule", "l show", "l list",
            "link show", "link list", "r s", "r show", "r list", "r get", "route s", "route show",
            "route list", "route get"]),
          KeywordsWithValue("s set add del replace dev via mtu metric")]),
    ("busybox toybox coreutils", &[Launcher, Toolbox]),
    ("run-parts",
        &[Launcher,
          Allowlisted,
          AtStartUp(r"--list --regex ^[a-zA-Z0-9_][a-zA-Z0-9._-]*\.sh$ /etc/profile.d")]),
    ("systemd-run", &[Launcher, RunsElsewhere, ArgumentsAlwaysMatter, LeavesLoginWith(&["--user sh"])]),

    // Interpreters, pagers, editors and consoles.
    ("python pypy perl ruby node nodejs php lua luajit tclsh expect", &[Interpreter]),
    ("awk gawk mawk", &[Interpreter, FirstOperandIsSetting]),
    ("less more most pg view", &[Interactive, Files(Reads)]),
    ("vi vim vimdiff ex nvi nvim nano pico joe mcedit emacs ed", &[Interactive, Files(Writes)]),
    ("w3m lynx info mc gdb ftp sftp lftp telnet sqlite", &[Interactive]),
    ("psql", &[Interactive, RunsOneStatementWith("-c --command -l --list")]),
    ("mysql mariadb", &[Interactive, RunsOneStatementWith("-e --execute")]),
    ("redis-cli mongo mongosh virsh fdisk parted debugfs nc ncat socat", &[ObeysInput]),
    ("vtysh",
        &[Interactive,
          RootShellWith(&["", "-c start-shell"]),
          HarmlessOptions("-c"),
          HarmlessVerbs(&["show"])]),

    // Package managers.
    ("apt apt-get",
        &[Installer,
          NeedsScratch,
          Options("t:target-release y=yes q=quiet s=simulate"),
          RootShellWith(&["install x", "install ./x.deb", "-o A=b update", "update -o A=b"]),
          VerbsForAnyName("install reinstall remove purge")]),
    ("aptitude dnf yum",
        &[Installer,
          RootShellWith(&["install x", "install ./x.deb", "-o A=b update", "update -o A=b"])]),
    ("dpkg",
        &[Installer,
          InstallsPackageFiles,
          SAYS_NO,
          Options("i=install r=remove P=purge l=list s=status L=listfiles"),
          RootShellWith(&["-i x", "-i /tmp/x.deb", "--install x"])]),
    ("apt-cache", &[NeedsScratch]),
    ("dpkg-reconfigure", &[Installer]),
    ("rpm",
        &[Installer,
          InstallsPackageFiles,
          RootShellWith(&["-i x", "-i /tmp/x.deb", "--install x"])]),

    // Administration.
    ("man", &[ShellEscape, AdminTool]),
    ("ssh", &[ShellEscape, AdminTool, ObeysInput]),
    ("make", &[ShellEscape, AdminTool, TrustsWorkingDirectory]),
    ("docker",
        &[ShellEscape,
          AdminTool,
          ObeysInputWith("run exec attach compose build load"),
          VerbsForAnyArguments("ps images logs stats version info"),
          VerbsForListedNames("start stop restart")]),
    ("docker-compose podman-compose ansible ansible-playbook cargo composer bundle rake yarn",
        &[TrustsWorkingDirectory]),
    ("git", &[ShellEscape, MultiCall, AdminTool, TrustsWorkingDirectory]),
    ("tar", &[ShellEscape, FileTool, Files(Archives)]),
    ("rsync", &[ShellEscape, FileTool]),
    ("sed", &[ShellEscape, FileTool, FirstOperandIsSetting, Files(WritesWith("-i -Ei --in-place"))]),
    ("journalctl",
        &[ShellEscape,
          NeedsScratch,
          RestrictsItsPager,
          HarmlessOptions("-u: -n: -p: -S: -U: -o: -t: -g: -b -b: -f -r -e -k -x -q --no-pager \
            --list-boots --disk-usage"),
          Options("u:unit n:lines p:priority S:since U:until o:output t:identifier g:grep \
            f=follow r=reverse e=pager-end k=dmesg x=catalog q=quiet"),
          RootShellWith(&["--cursor-file=/etc/passwd"])]),
    ("systemctl",
        &[ShellEscape,
          MultiCall,
          RestrictsItsPager,
          HarmlessOptions("-t: -p: -n: -o: -a -l -q --no-pager --no-legend --failed --plain --value \
            --state:"),
          HarmlessVerbs(&["show", "cat"]),
          VerbsForAnyArguments("status is-active is-enabled is-failed list-units list-timers \
            list-sockets list-unit-files list-dependencies"),
          VerbsForListedNames("start stop restart reload try-restart reload-or-restart"),
          Options("t:type p:property n:lines o:output a=all l=full q=quiet"),
          RootShellWith(&["edit cron", "link /tmp/x.service", "enable /tmp/x.service",
            "set-environment A=b"]),
          VerbsForAnyName("status show cat is-active is-enabled is-failed"),
          StartsAnyUnitWith(&["start debug-shell", "restart debug-shell"])]),
    ("tcpdump",
        &[ShellEscape,
          DropsPrivileges,
          HarmlessOptions("-i: -c: -s: -n -nn -e -v -vv -vvv -q -l -p -t -x -X -A -D"),
          HarmlessOperands,
          RootShellWith(&["-z sh", "-w /etc/passwd", "-i lo -w /etc/passwd"]),
          ReadsAnyFileWith(&["-i dbus://nonce-tcp:host=127.0.0.1,port=4000,noncefile=/etc/shadow"])]),
    ("at", &[ShellEscape, RunsElsewhere,
          MultiCall,
          AdminTool,
          ArgumentsAlwaysMatter,
          LeavesLoginWith(&["now", "-f x now"])]),
    ("crontab",
        &[ShellEscape, AdminTool, ArgumentsAlwaysMatter, LeavesLoginWith(&["-e", "x", "-"])]),
    ("vipw", &[MultiCall, AdminTool, ObeysInput]),
    ("passwd chpasswd visudo", &[AdminTool, ObeysInput]),
    ("usermod useradd gpasswd adduser mount insmod sysctl lxc sessionctl", &[AdminTool]),
    ("podman",
        &[AdminTool,
          ObeysInputWith("run exec attach compose build load"),
          VerbsForAnyArguments("ps images logs stats version info"),
          VerbsForListedNames("start stop restart")]),
    ("pip npm gem", &[AdminTool, TrustsWorkingDirectory]),
    ("pg_ctlcluster", &[HarmlessOptions("--force"), HarmlessOperands, BuildsItsShellLines]),
    ("nft", &[HarmlessOptions("-a -n -j -s"), HarmlessVerbs(&["list"])]),
    ("chsh", &[AdminTool, ArgumentsAlwaysMatter, LeavesLoginWith(&["", "-s /bin/sh"])]),

    // Tools for files and logs.
    ("xz", &[MultiCall, FileTool, Files(Writes)]),
    ("ln dd setfacl setcap curl wget scp xxd unzip zip", &[FileTool]),
    ("sort", &[FileTool, NeedsScratch, Files(WritesWith("-o --output"))]),
    ("gzip gunzip bzip2 bunzip2 truncate mv", &[FileTool, Files(Writes)]),
    ("chmod chown chgrp", &[FileTool, FirstOperandIsSetting, Files(Writes)]),
    ("cp install", &[FileTool, Files(Copies)]),
    ("tee", &[FileTool, Files(Writes), HarmlessOptions("-a")]),
    ("rm", &[FileTool, Files(Writes), HarmlessOptions("-f -i -r -v")]),
    ("mkdir rmdir touch", &[Files(Writes), HarmlessOptions("-p -v")]),
    ("cat", &[FileTool, Files(Reads), HarmlessOptions("-n -A -v")]),
    ("zcat bzcat xzcat zless tac nl cut od hexdump strings base", &[FileTool, Files(Reads)]),
    ("diff cmp", &[FileTool, Files(Reads), SAYS_NO]),
    ("ls", &[Files(Reads), HarmlessOptions("-l -a -A -d -h -i -r -t -R -S -1")]),
    ("du", &[Files(Reads), HarmlessOptions("-a -c -h -s -x -d:")]),
    ("wc", &[Files(Reads), HarmlessOptions("-c -l -w")]),
    ("stat file md5sum sha1sum sha256sum sha512sum", &[Files(Reads)]),
    ("tail",
        &[FileTool,
          Files(Reads),
          HarmlessOptions("-n: -c: -s: -f -F -q -v -NUMBER"),
          Options("n:lines c:bytes s:sleep-interval f=follow q=quiet v=verbose")]),
    // head has no -f or -F and refuses them, but rules often give it the options of tail.
    ("head",
        &[FileTool,
          Files(Reads),
          HarmlessOptions("-n: -c: -f -F -q -v -NUMBER"),
          Options("n:lines c:bytes q=quiet v=verbose")]),
    ("grep",
        &[FileTool,
          Files(Reads),
          GREP_PATTERN,
          GREP_OPTIONS,
          SAYS_NO,
          Options("e:regexp m:max-count A:after-context B:before-context C:context \
            i=ignore-case v=invert-match c=count n=line-number w=word-regexp E=extended-regexp \
            F=fixed-strings l=files-with-matches")]),
    ("egrep fgrep zgrep", &[FileTool, Files(Reads), GREP_PATTERN, GREP_OPTIONS, SAYS_NO]),
    ("zegrep zfgrep xzgrep bzgrep test [ ps jq dpkg-query", &[SAYS_NO]),

    // Programs that show the state of the system.
    ("dmesg",
        &[Options("l:level T=ctime w=follow"),
          HarmlessOptions("-l: -T -w -k -t -x"),
          HarmlessOperands,
          ReadsAnyFileWith(&["-F /etc/shadow", "--file=/etc/shadow"])]),
    ("ss", &[HarmlessOptions("-t -u -x -w -l -a -n -p -e -i -m -o -s -H -4 -6"), HarmlessOperands]),
    ("netstat", &[HarmlessOptions("-t -u -x -w -l -a -n -p -e -i -r -s -4 -6"), HarmlessOperands]),
    ("lsof",
        &[HarmlessOptions("-n -P -l -t -a -w -U -i -i: -s: -p: -u: -c:"),
          OnlyLooksUpPaths,
          ReadsAnyFileWith(&["+m /etc/shadow"])]),
    ("fuser", &[HarmlessOptions("-v -m -u -n:"), OnlyLooksUpPaths]),
    ("lsblk findmnt", &[HarmlessOptions("-a -b -f -l -n -r -J -T -o:"), OnlyLooksUpPaths]),
    ("whoami true echo sleep uptime free df nproc w vmstat", &[Harmless]),
    ("false pidof", &[Harmless, SAYS_NO]),
    ("pgrep", &[MultiCall, SAYS_NO]),

    // The rest of the built-in allowlist, and programs with several names.
    ("id", &[Allowlisted, Harmless, AtStartUp("-u")]),
    ("groups uname tty basename dirname", &[Allowlisted, Harmless]),
    ("mesg", &[Allowlisted, AtStartUp("n")]),
    ("dircolors", &[Allowlisted, AtStartUp("-b")]),
    ("tput", &[Allowlisted, AtStartUp("setaf 1")]),
    ("clear_console", &[Allowlisted, AtLogout("-q")]),
    ("which stty lesspipe locale locale-check", &[Allowlisted]),
    ("udevadm kmod lvm xtables-legacy-multi xtables-nft-multi dropbearmulti rustup \
      killall5 skill last cppw tune2fs dumpe2fs dmsetup hostname systemd-mount \
      whatis exim4 tset tic lnstat zstd lz4",
        &[MultiCall]),
    ("rvim rview rnano red", &[RestrictedVariant]),
    ("batch", &[RunsElsewhere, ArgumentsAlwaysMatter]),
];
