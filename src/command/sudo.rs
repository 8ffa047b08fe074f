//! sudo's command line, read as sudo reads it.

use crate::host::paths::{basename, naming};

/// Each long option with its letter. sudo takes any start of one that fits no other.
const LONG: [(&str, u8); 30] = [
    ("askpass", b'A'),
    ("auth-type", b'a'),
    ("background", b'b'),
    ("bell", b'B'),
    ("chdir", b'D'),
    ("chroot", b'R'),
    ("close-from", b'C'),
    ("command-timeout", b'T'),
    ("edit", b'e'),
    ("group", b'g'),
    ("help", b'V'),
    ("host", b'h'),
    ("list", b'l'),
    ("login", b'i'),
    ("login-class", b'c'),
    ("no-update", b'N'),
    ("non-interactive", b'n'),
    ("other-user", b'U'),
    ("preserve-env", b'E'),
    ("preserve-groups", b'P'),
    ("prompt", b'p'),
    ("remove-timestamp", b'K'),
    ("reset-timestamp", b'k'),
    ("role", b'r'),
    ("set-home", b'H'),
    ("shell", b's'),
    ("stdin", b'S'),
    ("type", b't'),
    ("user", b'u'),
    ("validate", b'v'),
];
const WITH_VALUE: &[u8] = b"aCcDghpRrTtUu";
/// Whatever these change shows in the exec that follows, or does not reach it.
const PLAIN: &[u8] = b"ABbDEeHiKklNnpSsTuVv";

#[derive(Debug, Default, PartialEq)]
pub struct Invocation {
    /// By name or uid.
    pub target: Vec<u8>,
    /// `-u` was given.
    pub has_target: bool,
    pub group: Option<Vec<u8>>,
    pub keeps_environment: bool,
    /// It is `sudoedit`, by whatever spelling.
    pub edits: bool,
    /// `-s` or `-i`: the operands go to a shell.
    pub by_shell: bool,
    /// `-l`, `-v` and the like: nothing is run.
    pub only_reports: bool,
    /// The options that the exec which follows would not show, as they were written.
    pub unusual: Vec<Vec<u8>>,
    /// `NAME=value` words.
    pub variables: Vec<Vec<u8>>,
    /// The command and its arguments, or the files to edit.
    pub operands: Vec<Vec<u8>>,
}

pub fn is_sudo(path: &[u8]) -> bool {
    matches!(naming::tool(path), b"sudo" | b"sudoedit" | b"sudo-rs" | b"sudoedit-rs" | b"sudo.ws")
}

fn long_option(name: &[u8]) -> u8 {
    let exact = LONG.iter().find(|(known, _)| known.as_bytes() == name);
    let mut fitting = LONG.iter().filter(|(known, _)| known.as_bytes().starts_with(name));
    match (exact, fitting.next(), fitting.next()) {
        (Some((_, letter)), ..) | (None, Some((_, letter)), None) => *letter,
        _ if name == b"version" => b'V',
        _ => b'?',
    }
}

fn is_assignment(word: &[u8]) -> bool {
    !word.starts_with(b"/") && !word.starts_with(b"=") && word.contains(&b'=')
}

impl Invocation {
    pub fn parse(argv: &[Vec<u8>]) -> Self {
        let (argv0, args) =
            argv.split_first().map_or((&[][..], &[][..]), |(first, rest)| (first, rest));
        let name = basename(argv0);
        // Releases differ on which names count, so every one that could is taken to.
        let edits = name.ends_with(b"edit") || name.starts_with(b"sudoedit");
        let mut sudo = Self { target: "root".into(), edits, ..Self::default() };
        let mut words = args.iter().peekable();
        while let Some(word) =
            words.next_if(|word| (word.len() > 1 && word[0] == b'-') || is_assignment(word))
        {
            let (letters, attached) = match &word[..] {
                b"--" => break,
                [b'-', b'-', long @ ..] => {
                    let mut parts = long.splitn(2, |byte| *byte == b'=');
                    (vec![long_option(parts.next().unwrap_or_default())], parts.next())
                }
                [b'-', cluster @ ..] => {
                    let last = cluster.iter().position(|letter| WITH_VALUE.contains(letter));
                    let (letters, rest) =
                        cluster.split_at(last.map_or(cluster.len(), |last| last + 1));
                    (letters.to_vec(), Some(rest).filter(|rest| !rest.is_empty()))
                }
                _ => {
                    sudo.variables.push(word.clone());
                    continue;
                }
            };
            let separate = match letters.last() {
                _ if attached.is_some() => None,
                // By itself `-h` asks for help, and before a plain word it names a host.
                Some(b'h') if word == b"-h" => {
                    words.next_if(|next| !next.starts_with(b"-") && !is_assignment(next))
                }
                Some(b'h') if !word.starts_with(b"--") => None,
                Some(letter) if WITH_VALUE.contains(letter) => words.next(),
                _ => None,
            };
            if !letters.iter().all(|letter| PLAIN.contains(letter)) {
                sudo.unusual.extend([word].into_iter().chain(separate).cloned());
            }
            for letter in letters {
                sudo.take(letter, attached.or(separate.map(Vec::as_slice)).unwrap_or_default());
            }
        }
        // sudoers turns `sudo sudoedit FILE` into `sudoedit FILE`.
        if !sudo.edits && !sudo.by_shell && !sudo.only_reports {
            sudo.edits = words.next_if(|word| basename(word) == b"sudoedit").is_some();
        }
        sudo.operands = words.cloned().collect();
        sudo
    }

    fn take(&mut self, letter: u8, value: &[u8]) {
        match letter {
            b'e' => self.edits = true,
            b'i' | b's' => self.by_shell = true,
            b'K' | b'l' | b'V' | b'v' => self.only_reports = true,
            b'E' => self.keeps_environment = true,
            b'g' => self.group = Some(value.into()),
            b'u' => {
                (self.target, self.has_target) =
                    (value.strip_prefix(b"#").unwrap_or(value).into(), true)
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::{for_seeds, words};

    #[test]
    fn every_spelling_of_sudoedit_edits() {
        for line in [
            "sudoedit f",
            "/x/lt-sudoedit f",
            "sudo -e f",
            "sudo -ne f",
            "sudo --edit f",
            "sudo --ed f",
            "sudo -u root -e -- f",
            "sudo A=b -e f",
            "sudo -p -n -e f",
            "sudo sudoedit f",
            "sudo -n ./sudoedit f",
            "sudo -h host -e f",
            "sudo --prompt x -e f",
            "sudo -eu root f",
        ] {
            let sudo = Invocation::parse(&words(line));
            assert!(sudo.edits && sudo.operands == words("f"), "{line}: {sudo:?}");
        }
        for line in ["sudo grep -e f", "sudo -pe f", "sudo -p -e f", "sudo -- -e f", "sudo -ue f"] {
            assert!(!Invocation::parse(&words(line)).edits, "{line}");
        }
    }

    #[test]
    fn what_the_next_exec_would_not_show_is_unusual() {
        let sudo = Invocation::parse(&words("sudo -nu #5 A=1 -g adm --chroot=/x -E ls -l"));
        assert_eq!((sudo.target, sudo.variables), (b"5".into(), words("A=1")));
        assert_eq!((sudo.unusual, sudo.operands), (words("-g adm --chroot=/x"), words("ls -l")));
        assert_eq!(Invocation::parse(&words("sudo --ch /x ls")).unusual, words("--ch"));
    }

    #[test]
    fn plain_options_in_any_order_leave_the_command_as_it_is() {
        for_seeds(|rng| {
            let options =
                ["-n", "-u app", "-uapp", "--user=app", "--us app", "-Hp -e", "A=-e", "--stdin"];
            let chosen: Vec<&str> =
                (0..rng.usize(1..5)).map(|_| options[rng.usize(..options.len())]).collect();
            let sudo = Invocation::parse(&words(&format!("sudo {} sed -e x", chosen.join(" "))));
            assert!(!sudo.edits && sudo.unusual.is_empty(), "{chosen:?}");
            assert_eq!(sudo.operands, words("sed -e x"));
            assert_eq!(sudo.target == b"app", chosen.iter().any(|option| option.contains("app")));
        });
    }
}
