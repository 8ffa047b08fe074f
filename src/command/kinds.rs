//! Kinds of program, told by name. Profiles and `sessionctl check` go by these.

use crate::host::paths::naming::{tool_name, without_version};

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
    let name = tool_name(command).split(|byte| *byte == b'.').next().unwrap_or_default();
    let stem = without_version(name);
    names.split(' ').any(|known| known.as_bytes() == name || known.as_bytes() == stem)
}

pub fn is_shell(command: &[u8]) -> bool {
    is_among(command, SHELLS)
}

pub fn is_interactive(command: &[u8]) -> bool {
    is_among(command, AT_THE_KEYBOARD)
}

pub fn is_launcher(command: &[u8]) -> bool {
    is_among(command, LAUNCHERS) || is_among(command, SHELLS)
}

pub fn is_interpreter(command: &[u8]) -> bool {
    is_among(command, INTERPRETERS) || is_among(command, SHELLS)
}

/// Whether its user can have it do things that are no exec, or that no rule foresaw.
pub fn can_start_a_shell(command: &[u8]) -> bool {
    is_launcher(command)
        || is_interpreter(command)
        || is_interactive(command)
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

/// Options that take no value, and do not change where the commands come from.
const PLAIN_LETTERS: &[u8] = b"abefhklmnprtuvxBCEHPT";
const PLAIN_LONG_OPTIONS: [&[u8]; 7] =
    [b"login", b"noediting", b"noprofile", b"norc", b"posix", b"restricted", b"verbose"];

/// `None` for what is no shell. With an option that is not known, a shell counts as interactive,
/// which is the reading that permits least.
pub fn shell_input<'a>(command: &[u8], args: &'a [Vec<u8>]) -> Option<ShellInput<'a>> {
    if !is_shell(command) {
        return None;
    }
    let (mut args, mut has_text) = (args.iter(), false);
    let operand = loop {
        let Some(arg) = args.next() else { break None };
        match &arg[..] {
            b"--" | b"-" => break args.next(),
            [b'-', b'-', name @ ..] if PLAIN_LONG_OPTIONS.contains(&name) => {}
            [b'-' | b'+', letters @ ..] => {
                for (position, letter) in letters.iter().enumerate() {
                    // Other shells take the rest of the word for the value of `-o`.
                    let takes_next_word = is_among(command, "sh bash rbash dash")
                        || (*letter == b'o' && position + 1 == letters.len());
                    match letter {
                        b'c' => has_text = true,
                        b'o' | b'O' if takes_next_word => drop(args.next()),
                        _ if PLAIN_LETTERS.contains(letter) => {}
                        _ => return Some(ShellInput::Typed),
                    }
                }
            }
            _ => break Some(arg),
        }
    };
    Some(match operand {
        Some(text) if has_text => ShellInput::Text(text),
        Some(script) => ShellInput::Script(script),
        None => ShellInput::Typed,
    })
}

pub fn is_interactive_shell(command: &[u8], args: &[Vec<u8>]) -> bool {
    shell_input(command, args) == Some(ShellInput::Typed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::words;

    #[test]
    fn an_option_s_value_is_not_taken_for_the_script() {
        use ShellInput::{Script, Text, Typed};
        for (shell, args, expected) in [
            ("bash", "-euo pipefail -c x", Text(b"x")),
            ("bash", "-oc pipefail x", Text(b"x")),
            ("bash", "-oO pipefail extglob +o errexit x", Script(b"x")),
            ("bash", "-euo pipefail", Typed),
            ("bash", "-c -- x", Text(b"x")),
            ("bash", "-- -c x", Script(b"-c")),
            ("bash", "--new-option x", Typed),
            ("bash", "--rcfile x -c y", Typed),
            ("zsh", "-eo pipefail -c x", Text(b"x")),
            ("zsh", "-onoglob x y", Typed),
            ("zsh", "--emulate sh x", Typed),
        ] {
            assert_eq!(shell_input(shell.as_bytes(), &words(args)), Some(expected), "{args}");
        }
    }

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
