//! Kinds of program, told by name. Profiles and `sessionctl check` go by these.

use crate::host::paths::naming::{tool, without_version};

const SHELLS: &str = "sh bash rbash dash ash hush ksh rksh mksh lksh oksh yash posh zsh rzsh csh bsd-csh \
    tcsh fish nu elvish xonsh pwsh";

/// Their job is to run the command that they are given.
const LAUNCHERS: &str = "sudo sudo-rs su doas runuser pkexec run0 sg newgrp env nohup nice ionice chrt \
    taskset prlimit choom uclampset numactl cgexec timeout time stdbuf setsid setpriv setarch linux \
    capsh runcon aa-exec xargs parallel find watch flock chroot unshare nsenter bwrap firejail fakeroot \
    faketime eatmydata ip script unbuffer rlwrap chronic logsave openvt tmux screen mosh-server \
    ssh-agent dbus-run-session start-stop-daemon strace ltrace perf valgrind busybox toybox coreutils \
    run-parts systemd-run systemd-cat systemd-inhibit session-wrapper";

const INTERPRETERS: &str =
    "python pypy perl ruby node nodejs php lua luajit tclsh expect awk gawk mawk";

/// Pagers, editors and consoles. A shell that one starts is the answer to a key.
const AT_THE_KEYBOARD: &str = "less more most pg w3m lynx info vi vim view vimdiff ex nvi nvim nano pico \
    joe mcedit mc emacs ed gdb ftp sftp lftp telnet mysql mariadb psql sqlite vtysh";

/// They have another job, and a way to start a shell besides.
const ESCAPES: &str =
    "man make git tar rsync ssh sed journalctl systemctl docker tcpdump at crontab";

/// Whether a command has one of `names`, which are set apart by spaces.
pub fn is_among(command: &[u8], names: &str) -> bool {
    // `python3.11` is `python`, and `vim.basic` is `vim`.
    let name = tool(command).split(|byte| *byte == b'.').next().unwrap_or_default();
    let stem = without_version(name);
    names.split(' ').any(|known| known.as_bytes() == name || known.as_bytes() == stem)
}

pub fn is_shell(command: &[u8]) -> bool {
    is_among(command, SHELLS)
}

pub fn is_at_the_keyboard(command: &[u8]) -> bool {
    is_among(command, AT_THE_KEYBOARD)
}

pub fn is_launcher(command: &[u8]) -> bool {
    is_among(command, LAUNCHERS) || is_among(command, SHELLS)
}

pub fn is_interpreter(command: &[u8]) -> bool {
    is_among(command, INTERPRETERS) || is_among(command, SHELLS)
}

/// Whether its user can have it do things that are no exec, or that no rule foresaw.
pub fn hands_out_a_shell(command: &[u8]) -> bool {
    is_launcher(command)
        || is_interpreter(command)
        || is_at_the_keyboard(command)
        || is_among(command, ESCAPES)
}

/// Where a shell takes its commands from.
#[derive(Debug, PartialEq)]
pub enum ShellInput<'a> {
    Typed,
    /// `-c`.
    Text(&'a [u8]),
    Script(&'a [u8]),
}

/// `None` for what is no shell.
pub fn shell_input<'a>(command: &[u8], args: &'a [Vec<u8>]) -> Option<ShellInput<'a>> {
    if !is_shell(command) {
        return None;
    }
    let (mut args, mut has_text) = (args.iter(), false);
    while let Some(arg) = args.next() {
        match &arg[..] {
            b"--rcfile" | b"--init-file" | b"-o" | b"+o" | b"-O" | b"+O" => drop(args.next()),
            [b'-', b'-', ..] => {}
            [b'-' | b'+', letters @ ..] if letters.contains(&b'i') || letters.contains(&b's') => {
                break;
            }
            [b'-' | b'+', letters @ ..] => has_text |= letters.contains(&b'c'),
            text if has_text => return Some(ShellInput::Text(text)),
            script => return Some(ShellInput::Script(script)),
        }
    }
    Some(ShellInput::Typed)
}

pub fn is_interactive_shell(command: &[u8], args: &[Vec<u8>]) -> bool {
    shell_input(command, args) == Some(ShellInput::Typed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::words;

    #[test]
    fn a_shell_is_interactive_without_a_script_or_a_string() {
        for (args, expected) in [
            ("", true),
            ("--norc -l", true),
            ("--rcfile x", true),
            ("-s a", true),
            ("-ec x", false),
            ("-e x.sh", false),
        ] {
            assert_eq!(is_interactive_shell(b"/usr/bin/bash", &words(args)), expected, "{args}");
        }
        assert!(
            is_interpreter(b"/usr/bin/python3.11")
                && is_launcher(b"/bin/busybox:sh")
                && !is_launcher(b"/bin/show")
        );
    }
}
