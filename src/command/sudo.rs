//! Parses sudo's command line.
//!
//! A rule with `run_as` also permits the sudo that leads to its command. That is safe only if sudo
//! does nothing as root but exec, so a line is *plain* only if every word is known to be harmless.
//! The line is parsed twice, as the original sudo and as sudo-rs would parse it, and the results
//! must agree. Every other line needs a rule for sudo itself.

use host::{
    paths::{self, basename},
    programs::{self, Fact},
};

/// Each long option with its letter. The original sudo also accepts an unambiguous abbreviation.
/// sudo-rs rejects a line with an abbreviation, or with an option that it does not support.
const LONG: [(&str, u8); 31] = [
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
    ("version", b'V'),
];
const WITH_VALUE: &[u8] = b"aCcDghpRrTtUu";
/// These options either have no effect on the exec that follows, or one that is visible in it.
const HARMLESS: &[u8] = b"ABbDEeHiKklNnpSsTuVv";

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum SudoAction {
    /// The operands are a command.
    #[default]
    Run,
    /// `-s`: the user's shell runs the operands.
    Shell,
    /// `-i`: the target's login shell runs the operands.
    LoginShell,
    /// The operands are files, which sudo itself reads and writes.
    Edit,
    /// `-l`, `-v` and the like run nothing.
    Report,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Invocation {
    pub action: SudoAction,
    /// The name or uid that `-u` gives.
    pub user: Option<Vec<u8>>,
    pub group: Option<Vec<u8>>,
    /// `-D`.
    pub directory: Option<Vec<u8>>,
    /// `-H`.
    pub sets_home: bool,
    /// `-E`.
    pub preserves_all: bool,
    /// The names in `--preserve-env=LIST`.
    pub preserved: Vec<Vec<u8>>,
    /// `NAME=value` words.
    pub variables: Vec<Vec<u8>>,
    pub operands: Vec<Vec<u8>>,
    /// The words that are not known to be harmless, as they were written.
    pub unusual: Vec<Vec<u8>>,
    /// How many of those words are unusual only for giving `-g`.
    group_words: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Original,
    Rust,
}

/// Whether the word may be sudo's `-S`, which makes it read the password from standard input.
pub fn is_stdin_option(word: &[u8]) -> bool {
    match word.strip_prefix(b"--") {
        Some(name) => name.len() >= 2 && b"stdin".starts_with(name),
        None => word.starts_with(b"-") && word.contains(&b'S'),
    }
}

pub fn is_sudo(path: &[u8]) -> bool {
    programs::facts_of_name(programs::tool_name(path))
        .iter()
        .any(|fact| matches!(fact, Fact::Sudo | Fact::Sudoedit))
}

fn contains(text: &[u8], part: &str) -> bool {
    text.windows(part.len()).any(|window| window == part.as_bytes())
}

/// Both sudos switch to editing for some spellings of `sudoedit`, so none counts as harmless.
fn mentions_sudoedit(command: &[u8]) -> bool {
    contains(command, "sudoedit")
}

/// The one argument that `-s` and `-i` give to the shell's `-c`.
pub fn shell_text(operands: &[Vec<u8>]) -> Vec<u8> {
    let escape = |byte: &u8| {
        let is_plain = byte.is_ascii_alphanumeric() || b"_-$".contains(byte);
        (!is_plain).then_some(b'\\').into_iter().chain([*byte])
    };
    let words: Vec<Vec<u8>> =
        operands.iter().map(|word| word.iter().flat_map(escape).collect()).collect();
    words.join(&b' ')
}

fn long_option(name: &[u8]) -> u8 {
    let exact = LONG.iter().find(|(known, _)| known.as_bytes() == name);
    let mut fitting = LONG.iter().filter(|(known, _)| known.as_bytes().starts_with(name));
    match (exact, fitting.next(), fitting.next()) {
        (Some((_, letter)), ..) | (None, Some((_, letter)), None) => *letter,
        _ => b'?',
    }
}

impl Dialect {
    fn is_option(self, word: &[u8]) -> bool {
        // sudo-rs skips a lone dash, and the original takes it for the command.
        word.starts_with(b"-") && (word.len() > 1 || self == Self::Rust)
    }

    fn is_assignment(self, word: &[u8]) -> bool {
        let Some(end) = word.iter().position(|byte| *byte == b'=') else { return false };
        match self {
            Self::Original => end > 0 && word[0] != b'/',
            Self::Rust => String::from_utf8_lossy(&word[..end])
                .chars()
                .all(|c| c.is_alphanumeric() || c == '_'),
        }
    }

    fn is_sudoedit(self, command: &[u8]) -> bool {
        let path = paths::from_bytes(command);
        match self {
            Self::Original => basename(command) == b"sudoedit",
            Self::Rust => path.ends_with("sudoedit") || path.ends_with("sudoedit-rs"),
        }
    }
}

impl Invocation {
    /// `environment` is sudo's own, if that is known. `-s` takes its command from `SHELL` there.
    pub fn parse(argv: &[Vec<u8>], environment: Option<&[Vec<u8>]>) -> Self {
        let (argv0, args) =
            argv.split_first().map_or((&[][..], &[][..]), |(first, rest)| (first, rest));
        // Releases differ on which names mean sudoedit, so every name with "edit" counts as it.
        let name = paths::from_bytes(argv0).file_name().unwrap_or_default().as_encoded_bytes();
        let action = if contains(name, "edit") { SudoAction::Edit } else { SudoAction::Run };
        let [(mut sudo, read), (other, other_read)] =
            [Dialect::Original, Dialect::Rust].map(|dialect| Self::read(action, args, dialect));
        if sudo != other {
            // The two parses diverge at the first word that only one of them treats as an operand.
            sudo.unusual.push(args.get(read.min(other_read)).cloned().unwrap_or("-".into()));
            sudo.merge_stricter(other);
        }
        if action == SudoAction::Run
            && !programs::facts_of_name(basename(argv0)).contains(&Fact::Sudo)
        {
            sudo.unusual.push(argv0.into());
        }
        sudo.check_shell(environment);
        sudo
    }

    /// Parses a line whose `argv[0]` and environment do not matter.
    pub fn of_arguments(args: &[Vec<u8>]) -> Self {
        Self::parse(&[&[b"sudo".to_vec()], args].concat(), Some(&[]))
    }

    /// Whether sudo does nothing as another user but an exec, which is judged separately.
    pub fn is_plain(&self) -> bool {
        self.action != SudoAction::Edit && self.unusual.is_empty()
    }

    /// Whether the line has one `-g`, and would be plain without it.
    pub fn is_plain_but_for_group(&self) -> bool {
        self.action != SudoAction::Edit
            && self.group.as_ref().is_some_and(|group| !group.is_empty())
            && self.unusual.len() == self.group_words
    }

    /// The user to become, by name or uid.
    pub fn target(&self) -> &[u8] {
        self.user.as_deref().unwrap_or(b"root")
    }

    /// Parses the line in one dialect. Also returns the number of words before the operands.
    fn read(action: SudoAction, args: &[Vec<u8>], dialect: Dialect) -> (Self, usize) {
        let mut sudo = Self { action, ..Self::default() };
        if args == [b"-h"] && action == SudoAction::Run {
            return (Self { action: SudoAction::Report, ..sudo }, 1);
        }
        let mut rest = args;
        while let [word, after @ ..] = rest {
            if word == b"--" {
                rest = after;
                break;
            }
            // The original takes no variable after `--`, even where that was an option's value.
            let follows_dashes = args[..args.len() - rest.len()].ends_with(&[b"--".to_vec()]);
            if dialect.is_option(word) {
                rest = sudo.read_option(word, after);
            } else if dialect.is_assignment(word)
                && !(follows_dashes && dialect == Dialect::Original)
            {
                sudo.variables.push(word.clone());
                rest = after;
            } else {
                break;
            }
        }
        let read = args.len() - rest.len();
        if let [command, files @ ..] = rest
            && !matches!(sudo.action, SudoAction::Edit | SudoAction::Report)
            && mentions_sudoedit(command)
        {
            if sudo.action == SudoAction::Run && dialect.is_sudoedit(command) {
                (sudo.action, rest) = (SudoAction::Edit, files);
            } else {
                sudo.unusual.push(command.clone());
            }
        }
        if sudo.action == SudoAction::Edit {
            // The rules see the files relative to the caller's directory, so `-D` is unusual here.
            sudo.unusual.extend(sudo.directory.iter().flat_map(|dir| ["-D".into(), dir.clone()]));
        }
        sudo.operands = rest.into();
        (sudo, read)
    }

    /// Parses one option and its value, and returns the words after them.
    fn read_option<'a>(&mut self, word: &[u8], after: &'a [Vec<u8>]) -> &'a [Vec<u8>] {
        let (letters, attached) = match word.strip_prefix(b"--") {
            Some(long) => {
                let mut parts = long.splitn(2, |byte| *byte == b'=');
                (vec![long_option(parts.next().unwrap_or_default())], parts.next())
            }
            None => {
                let cluster = &word[1..];
                let last = cluster.iter().position(|letter| WITH_VALUE.contains(letter));
                let (letters, value) = cluster.split_at(last.map_or(cluster.len(), |at| at + 1));
                (letters.to_vec(), Some(value).filter(|value| !value.is_empty()))
            }
        };
        let separate = after.first().filter(|next| match letters.last() {
            _ if attached.is_some() => false,
            // By itself `-h` asks for help, and before a plain word it names a host.
            Some(b'h') if !word.starts_with(b"--") => {
                word == b"-h" && !next.starts_with(b"-") && !Dialect::Original.is_assignment(next)
            }
            last => last.is_some_and(|letter| WITH_VALUE.contains(letter)),
        });
        let value = attached.or(separate.map(Vec::as_slice));
        match attached {
            Some(list) if letters == b"E" => {
                self.preserved.extend(list.split(|byte| *byte == b',').map(Vec::from))
            }
            _ => self.preserves_all |= letters.contains(&b'E'),
        }
        let known = letters.iter().filter(|letter| self.take_option(**letter, value)).count();
        // For `--preserve-env=A=b`, sudo-rs keeps a variable A whose value begins with `b=`.
        let preserves_no_name =
            letters == b"E" && attached.is_some_and(|list| list.contains(&b'='));
        if known < letters.len() || preserves_no_name {
            self.unusual.extend([word.to_vec()].into_iter().chain(separate.cloned()));
            if letters.last() == Some(&b'g') && known + 1 == letters.len() && self.group_words == 0
            {
                self.group_words = 1 + usize::from(separate.is_some());
            }
        }
        &after[usize::from(separate.is_some())..]
    }

    /// Applies one option, and returns whether it is known to be harmless.
    fn take_option(&mut self, letter: u8, value: Option<&[u8]>) -> bool {
        let text = value.unwrap_or_default();
        match (letter, self.action) {
            (b'e', _) => self.action = SudoAction::Edit,
            (b's', SudoAction::Run) => self.action = SudoAction::Shell,
            (b'i', SudoAction::Run | SudoAction::Shell) => self.action = SudoAction::LoginShell,
            (b'K' | b'l' | b'V' | b'v', action) if action != SudoAction::Edit => {
                self.action = SudoAction::Report
            }
            (b'D', _) => self.directory = Some(text.into()),
            (b'H', _) => self.sets_home = true,
            (b'g', _) => self.group = Some(text.into()),
            (b'u', _) => {
                let uid = text.strip_prefix(b"#").map(|digits| {
                    str::from_utf8(digits).ok()?.parse::<u32>().ok().filter(|uid| *uid != u32::MAX)
                });
                self.user = Some(uid.flatten().map_or(text.into(), |uid| uid.to_string().into()));
                return uid != Some(None);
            }
            _ => {}
        }
        HARMLESS.contains(&letter)
    }

    /// Adds the files and variables that the other dialect would edit or set.
    fn merge_stricter(&mut self, other: Self) {
        self.variables.extend(other.variables);
        self.preserved.extend(other.preserved);
        match (self.action, other.action) {
            (SudoAction::Edit, SudoAction::Edit) => {
                let own = std::mem::take(&mut self.operands);
                self.operands = if own.len() > other.operands.len() { own } else { other.operands };
            }
            (_, SudoAction::Edit) => {
                (self.action, self.operands, self.user) =
                    (SudoAction::Edit, other.operands, other.user)
            }
            _ => {}
        }
    }

    /// With `-s`, or with no command at all, the original sudo reads `$SHELL -c TEXT` as if it had
    /// been typed. So a `SHELL` of sudoedit edits the files `-c` and TEXT.
    fn check_shell(&mut self, environment: Option<&[Vec<u8>]>) {
        let has_operands = !self.operands.is_empty();
        if self.action != SudoAction::Shell && (self.action != SudoAction::Run || has_operands) {
            return;
        }
        match environment {
            None if has_operands => self.unusual.push("-s".into()),
            None => {}
            Some(entries) => {
                let mut shells = entries.iter().filter_map(|entry| entry.strip_prefix(b"SHELL="));
                if shells.any(mentions_sudoedit) {
                    self.unusual.push("-s".into());
                    self.action = SudoAction::Edit;
                    if has_operands {
                        self.operands = vec!["-c".into(), shell_text(&self.operands)];
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{for_seeds, words};

    fn parse(line: &str) -> Invocation {
        Invocation::parse(&words(line), Some(&[]))
    }

    #[test]
    fn every_spelling_of_sudoedit_edits() {
        for line in [
            "sudoedit f",
            "/x/lt-sudoedit f",
            "sudoedit/. f",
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
            "sudo sudoedit-rs f",
            "sudo sudoedit/. f",
            "sudo - -e f",
            "sudo =x -e f",
            "sudo ./a=/sudoedit f",
            "sudo -p -- a=/sudoedit f",
        ] {
            let sudo = parse(line);
            assert!(
                sudo.action == SudoAction::Edit && sudo.operands == words("f"),
                "{line}: {sudo:?}"
            );
        }
        for line in ["sudo grep -e f", "sudo -pe f", "sudo -p -e f", "sudo -- -e f", "sudo -ue f"] {
            assert!(parse(line).is_plain(), "{line}");
        }
    }

    #[test]
    fn a_word_that_is_not_known_to_be_harmless_is_unusual() {
        for (line, unusual) in [
            ("sudo -nu #05 A=1 -g adm --chroot=/x -E ls -l", "-g adm --chroot=/x"),
            ("sudo --ch /x ls", "--ch"),
            ("sudo --new-option ls", "--new-option"),
            ("sudo -u #-1 ls", "-u #-1"),
            ("sudo a.b=c ls", "a.b=c"),
            ("sudo - ls", "-"),
            ("sudo -s sudoedit f", "sudoedit"),
            ("sudo /opt/sudoedit2 f", "/opt/sudoedit2"),
            ("please ls", "please"),
            ("sudoedit ./a=b f", "./a=b"),
            ("sudoedit -D /etc f", "-D /etc"),
            ("sudo -l sudoedit f", ""),
            ("sudo /opt/a=b/tool a.b=c sudoedit", ""),
            ("sudo -- a.b=c", ""),
        ] {
            assert_eq!(parse(line).unusual, words(unusual), "{line}");
        }
        assert_eq!(parse("sudo -u #05 ls").target(), b"5");
        assert_eq!(parse("sudoedit ./a=b f").operands, words("./a=b f"));
    }

    #[test]
    fn the_shell_that_sudo_takes_from_its_environment_counts_as_its_command() {
        let with = |line, shell| Invocation::parse(&words(line), Some(&words(shell)));
        let editing = with("sudo -s a.b c", "SHELL=/bin/sh SHELL=/usr/bin/sudoedit");
        assert_eq!(editing.action, SudoAction::Edit);
        assert_eq!(editing.operands, [&b"-c"[..], br"a\.b c"]);
        assert!(with("sudo -s f", "SHELL=/bin/zsh").is_plain());
        assert!(with("sudo ls", "SHELL=/usr/bin/sudoedit").is_plain());
        let unknown = |line| Invocation::parse(&words(line), None).is_plain();
        assert!(unknown("sudo -s") && !unknown("sudo -s f"));
    }

    #[test]
    fn harmless_options_in_any_order_leave_the_command_as_it_is() {
        for_seeds(|rng| {
            let options =
                ["-n", "-u app", "-uapp", "--user=app", "--us app", "-Hp -e", "A=-e", "--stdin"];
            let chosen: Vec<&str> =
                (0..rng.usize(1..5)).map(|_| options[rng.usize(..options.len())]).collect();
            let sudo = parse(&format!("sudo {} sed -e x", chosen.join(" ")));
            assert!(sudo.is_plain(), "{chosen:?}");
            assert_eq!(sudo.operands, words("sed -e x"));
            assert_eq!(sudo.target() == b"app", chosen.iter().any(|option| option.contains("app")));
        });
    }
}
