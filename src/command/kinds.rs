//! Kinds of program, told by name. Profiles and `sessionctl check` go by these.

use crate::host::paths::naming::tool;

const SHELLS: &str = "sh bash rbash dash ash ksh ksh93 mksh zsh csh bsd-csh tcsh fish";

/// Their job is to run the command that they are given.
const LAUNCHERS: &str = "sudo sudo-rs su doas runuser pkexec sg newgrp env nohup nice ionice chrt taskset \
    prlimit timeout time stdbuf setsid setpriv setarch xargs parallel find watch flock chroot unshare \
    nsenter ip script tmux screen mosh-server ssh-agent busybox toybox run-parts systemd-run session-wrapper";

const INTERPRETERS: &str =
    "python pypy perl ruby node nodejs php lua luajit tclsh expect awk gawk mawk";

/// They have another job, and a way to start a shell besides.
const ESCAPES: &str = "vi vim view nvim nano emacs ed less more man gdb make git tar rsync ssh sed \
    journalctl systemctl docker tcpdump vtysh at crontab";

fn is_among(command: &[u8], names: &str) -> bool {
    // `python3.11` is `python`, and `vim.basic` is `vim`.
    let name = tool(command).split(|byte| *byte == b'.').next().unwrap_or_default();
    let stem =
        &name[..name.iter().rposition(|byte| !byte.is_ascii_digit()).map_or(0, |last| last + 1)];
    names.split(' ').any(|known| known.as_bytes() == name || known.as_bytes() == stem)
}

pub fn is_launcher(command: &[u8]) -> bool {
    is_among(command, LAUNCHERS) || is_among(command, SHELLS)
}

pub fn is_interpreter(command: &[u8]) -> bool {
    is_among(command, INTERPRETERS) || is_among(command, SHELLS)
}

/// Whether its user can have it do things that are no exec, or that no rule foresaw.
pub fn hands_out_a_shell(command: &[u8]) -> bool {
    is_launcher(command) || is_interpreter(command) || is_among(command, ESCAPES)
}

/// A shell that takes its commands from its input rather than from a script or a string.
pub fn is_interactive_shell(command: &[u8], args: &[Vec<u8>]) -> bool {
    let mut args = args.iter();
    while let Some(arg) = args.next() {
        match &arg[..] {
            b"--rcfile" | b"--init-file" | b"-o" | b"+o" | b"-O" | b"+O" => drop(args.next()),
            [b'-', b'-', ..] => {}
            [b'-' | b'+', letters @ ..] if letters.contains(&b'i') || letters.contains(&b's') => {
                break;
            }
            [b'-' | b'+', letters @ ..] if !letters.contains(&b'c') => {}
            _ => return false,
        }
    }
    is_among(command, SHELLS)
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
