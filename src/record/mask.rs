//! Masks secrets in command lines, including in commands nested inside other commands.

use super::common_secrets::{self, Pattern, SecretExtent};
use base::{
    error::{Error, Result},
    text::{to_printable, to_utf8},
};
use regex::bytes::Regex;
use rpc::{attribute::to_ascii, proto::Exec};
use serde::Deserialize;
use std::{borrow::Cow, ops::Range};

const MASK: &[u8] = b"***";
/// Matches a gap between words or arguments. Arguments are joined by NUL, which none can contain.
const ANY_GAP: &str = r"(?:[\s\x00]|\\\n)+";
const SHELL_GAP: &str = r"(?:\s|\\\n)+";
/// Matches the start of an argument, or of a program's name in a path.
const ARGUMENT_START: &str = r"(?:^|[\x00/])";
/// Matches the start of a word in a shell command line.
const WORD_START: &str = r#"(?:^|[\s\x00/;&|(`'"=])"#;
const QUOTES: &str = r#"[\\'"]*"#;
/// One word as a shell would split it. A quote that is never closed is an ordinary character.
const SHELL_WORD: &str = r#"(?:'[^'\x00]*'|"(?:\\[^\x00]|[^"\\\x00])*"|\\[^\x00]|[^\s\x00])+"#;

/// A pattern of the `secrets` setting. What its groups capture is masked.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Secret {
    regexes: Vec<Regex>,
    /// The parts of a line in which to look, if not all of it.
    within: Option<Regex>,
    /// Whether this is an operator's `~regex`, which expects spaces between arguments.
    on_spaces: bool,
    extent: SecretExtent,
    /// Whether this is a built-in pattern. Those are heuristics, and so never mask a file name.
    is_built_in: bool,
}

impl Secret {
    /// Returns the built-in patterns.
    pub fn common() -> Result<Vec<Self>> {
        let compile = |Pattern { extent, within, regex }| {
            let within = within.as_deref().map(policy::regex).transpose()?;
            Ok(Self {
                regexes: vec![policy::regex(&regex)?],
                within,
                on_spaces: false,
                extent,
                is_built_in: true,
            })
        };
        common_secrets::patterns().into_iter().map(compile).collect()
    }

    fn ranges(&self, text: &[u8]) -> Vec<Range<usize>> {
        let parts: Vec<(usize, &[u8])> = match &self.within {
            Some(within) => {
                within.find_iter(text).map(|part| (part.start(), part.as_bytes())).collect()
            }
            None => vec![(0, text)],
        };
        let mut ranges = Vec::new();
        for (offset, part) in parts {
            for groups in self.regexes.iter().flat_map(|regex| regex.captures_iter(part)) {
                let secrets = groups.iter().skip(1).flatten();
                ranges.extend(secrets.map(|group| offset + group.start()..offset + group.end()));
            }
        }
        ranges
    }
}

impl TryFrom<String> for Secret {
    type Error = Error;

    fn try_from(pattern: String) -> Result<Self> {
        let sources = match pattern.strip_prefix('~') {
            Some(regex) => vec![regex.into()],
            // The pattern's words may be whole arguments, or words in a shell command string. A
            // match that begins inside an argument ends there, or any argument could hide the next.
            None => vec![
                translate(&pattern, ARGUMENT_START, r"\x00", r"[^\x00]*"),
                translate(&pattern, ARGUMENT_START, ANY_GAP, SHELL_WORD),
                translate(&pattern, WORD_START, SHELL_GAP, SHELL_WORD),
            ],
        };
        let regexes: Vec<Regex> =
            sources.iter().map(|source| policy::regex(source)).collect::<Result<_>>()?;
        if regexes[0].captures_len() < 2 {
            bail!(
                "`{pattern}` masks nothing; mark the secret with `*`, or with (a group) in a ~regex"
            );
        }
        Ok(Self {
            regexes,
            within: None,
            on_spaces: pattern.starts_with('~'),
            extent: SecretExtent::Argument,
            is_built_in: false,
        })
    }
}

/// Translates a pattern to a regex. `*` matches a secret, `**` matches any number of words that are
/// not secret, and other words match literally.
fn translate(pattern: &str, start: &str, between_words: &str, any_word: &str) -> String {
    let words: Vec<&str> = pattern.split_whitespace().collect();
    let mut regex = String::from(start);
    for (position, word) in words.iter().enumerate() {
        let gap = if position == 0 { "" } else { between_words };
        let literal = |text: &str| format!("{QUOTES}{}", regex::escape(text));
        regex += &match word.strip_suffix('*') {
            Some("*") => format!("(?:{gap}{any_word})*?"),
            // A mistyped command with its second secret missing still has the first one masked.
            Some("") if position > 0 && words[position - 1] == "*" => {
                format!("(?:{gap}({any_word}))?")
            }
            Some("") => format!("{gap}({any_word})"),
            Some(start) => {
                // A quote that opens before the option closes after its value.
                let quoted = ["'", "\""].map(|quote| {
                    format!(
                        r"{quote}{}([^{quote}\x00]*{quote}(?:{any_word})?)",
                        regex::escape(start)
                    )
                });
                format!("{gap}(?:{}|{}({any_word}))", quoted.join("|"), literal(start))
            }
            None => format!("{gap}{}{QUOTES}", literal(word)),
        };
    }
    regex
}

#[derive(Debug, Default)]
pub struct Masker(pub Vec<Secret>);

impl Masker {
    /// Returns the sorted ranges of the secrets in `line`, whose first `head` bytes are the
    /// command. `files` are the sorted ranges of the arguments that name files.
    fn find(&self, line: &[u8], head: usize, files: &[Range<usize>]) -> Vec<Range<usize>> {
        let spaced = || line.iter().map(|byte| if *byte == 0 { b' ' } else { *byte }).collect();
        let mut found: Vec<(Range<usize>, SecretExtent)> = Vec::new();
        for secret in &self.0 {
            let text: Cow<[u8]> = if secret.on_spaces { Cow::Owned(spaced()) } else { line.into() };
            let hides_a_file = |range: &Range<usize>| {
                let next = files.partition_point(|file| file.end <= range.start);
                secret.is_built_in && files.get(next).is_some_and(|file| file.start <= range.start)
            };
            let ranges = secret.ranges(&text).into_iter().filter(|range| !hides_a_file(range));
            found.extend(ranges.map(|range| (range, secret.extent)));
        }
        found.retain(|(range, _)| !range.is_empty() && range.start >= head);
        found.sort_by_key(|(range, extent)| (range.start, *extent != SecretExtent::Argument));
        let mut merged: Vec<Range<usize>> = Vec::new();
        // Each byte is scanned only once, however many secrets there are.
        let (mut scanned, mut in_first_word, mut is_shell_line, mut extended_to) =
            (0, false, false, 0);
        for (mut range, extent) in found {
            if range.end <= extended_to {
                continue;
            }
            let is_boundary = |byte: &u8| *byte == 0 || byte.is_ascii_whitespace();
            if let Some(at) = line[scanned..range.start].iter().rposition(is_boundary) {
                let before = &line[..scanned + at];
                in_first_word = line[scanned + at] == 0;
                is_shell_line = before.ends_with(b"\0-c") || before.ends_with(b"\0-lc");
            }
            scanned = range.start;
            // If the secret is in an argument's first word, the argument is one value and not a
            // shell command line, so the rest of it is secret too.
            if in_first_word
                && (extent == SecretExtent::Argument
                    || (extent == SecretExtent::Value && !is_shell_line))
            {
                range.end += line[range.end..].iter().take_while(|byte| **byte != 0).count();
                extended_to = range.end;
            }
            match merged.last_mut() {
                Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
                _ => merged.push(range),
            }
        }
        merged
    }

    fn replace(line: &[u8], secrets: &[Range<usize>]) -> Vec<u8> {
        let (mut masked, mut done) = (Vec::with_capacity(line.len()), 0);
        for secret in secrets {
            masked.extend(&line[done..secret.start]);
            masked.extend(
                line[secret.clone()]
                    .split(|byte| *byte == 0)
                    .map(|_| MASK)
                    .collect::<Vec<_>>()
                    .join(&0),
            );
            done = secret.end;
        }
        masked.extend(&line[done..]);
        masked
    }

    /// Returns the joined command line and the ranges of its secrets, or `None` if it has none.
    fn search(
        &self,
        command: &[u8],
        args: &[Vec<u8>],
        file_args: &[u32],
    ) -> Option<(Vec<u8>, Vec<Range<usize>>)> {
        if self.0.is_empty() || args.is_empty() {
            return None;
        }
        let line = [command, b"\0", &args.join(&0)].concat();
        let (mut start, mut files) = (command.len() + 1, Vec::new());
        for (position, arg) in (0..).zip(args).take_while(|_| !file_args.is_empty()) {
            if file_args.binary_search(&position).is_ok() {
                files.push(start..start + arg.len());
            }
            start += arg.len() + 1;
        }
        let secrets = self.find(&line, command.len() + 1, &files);
        (!secrets.is_empty()).then_some((line, secrets))
    }

    pub fn args<'a>(&self, command: &[u8], args: &'a [Vec<u8>]) -> Cow<'a, [Vec<u8>]> {
        self.args_except_files(command, args, &[])
    }

    fn args_except_files<'a>(
        &self,
        command: &[u8],
        args: &'a [Vec<u8>],
        file_args: &[u32],
    ) -> Cow<'a, [Vec<u8>]> {
        let Some((line, secrets)) = self.search(command, args, file_args) else {
            return args.into();
        };
        Self::replace(&line, &secrets)[command.len() + 1..]
            .split(|byte| *byte == 0)
            .map(Vec::from)
            .collect()
    }

    /// Masks an exec's arguments. A pattern may name a link to the program, as `mysql` links to
    /// `mariadb`, so both names are tried.
    pub fn mask_exec_args<'a>(&self, exec: &'a Exec) -> Cow<'a, [Vec<u8>]> {
        let masked = self.args_except_files(&exec.command, &exec.args, &exec.file_args);
        match self.args_except_files(&exec.called, &masked, &exec.file_args) {
            Cow::Owned(again) => again.into(),
            Cow::Borrowed(_) => masked,
        }
    }

    /// Masks a command line that a shell has not split yet.
    pub fn line(&self, line: &[u8]) -> Vec<u8> {
        Self::replace(line, &self.find(line, 0, &[]))
    }

    /// Masks a command's secrets in a server's message, which may quote the command.
    pub fn message(&self, command: &[u8], args: &[Vec<u8>], message: &str) -> String {
        let found = if message.is_empty() { None } else { self.search(command, args, &[]) };
        let Some((line, secrets)) = found else { return message.into() };
        let parts = secrets.iter().flat_map(|secret| line[secret.clone()].split(|byte| *byte == 0));
        // Each replacement could double the message, so their number is limited.
        parts.filter(|part| !part.is_empty() && !MASK.starts_with(part)).take(64).fold(
            message.into(),
            |message, part| {
                // A server quotes the escaped text that it got, and its message is escaped again.
                let sent = to_ascii(part);
                let spellings = [to_utf8(sent.as_bytes()), sent, to_printable(part)];
                spellings.iter().fold(message, |message, secret| message.replace(secret, "***"))
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::{bytes_from, for_seeds};

    fn masker() -> Masker {
        let patterns = [
            "config snmp community replace * *",
            "mysql ** --password=*",
            r"~token (\w+) of (\w+)",
        ];
        Masker(patterns.map(|pattern| Secret::try_from(pattern.to_owned()).unwrap()).into())
    }

    #[test]
    fn secrets_are_masked_wherever_the_command_stands() {
        for (line, expected) in [
            ("/bin/config|snmp|community|replace|old one|new", "snmp|community|replace|***|***"),
            ("/bin/config|snmp|community|replace|old", "snmp|community|replace|***"),
            (
                "/bin/sudo|-n|config|snmp|community|replace|a|b|c",
                "-n|config|snmp|community|replace|***|***|c",
            ),
            (
                "/bin/sh|-c|id;config  snmp 'community' replace 'a b' \"c d\" && id",
                "-c|id;config  snmp 'community' replace *** *** && id",
            ),
            ("/bin/mysql|-u|me|--password=a b|db", "-u|me|--password=***|db"),
            ("/bin/sh|-c|mysql '--password=a b' db", "-c|mysql '--password=*** db"),
            (
                "/bin/su|--command=config snmp community replace a b",
                "--command=config snmp community replace *** ***",
            ),
            (
                r#"/bin/sh|-c|sh -c "sh -c \"config snmp community replace a b\"""#,
                r#"-c|sh -c "sh -c \"config snmp community replace *** ***"#,
            ),
            ("/bin/x|token|a|of|b|token|c|of|d", "token|***|of|***|token|***|of|***"),
            (
                "/bin/grep|x config snmp community replace|/a|/b",
                "x config snmp community replace|/a|/b",
            ),
            (
                "/bin/ssh|h|config|snmp community replace a b",
                "h|config|snmp community replace *** ***",
            ),
            ("/bin/reconfig|snmp|community|replace|a|b", "snmp|community|replace|a|b"),
        ] {
            let words: Vec<Vec<u8>> = line.split('|').map(Vec::from).collect();
            assert_eq!(
                String::from_utf8(masker().args(&words[0], &words[1..]).join(&b'|')).unwrap(),
                expected
            );
        }
        assert_eq!(
            masker().message(b"mysql", &["--password=hush".into()], "bad: hush"),
            "bad: ***"
        );
        let linked = Exec {
            command: "/bin/mariadb".into(),
            called: "mysql".into(),
            args: vec!["--password=a".into()],
            ..Exec::default()
        };
        assert_eq!(masker().mask_exec_args(&linked)[0], b"--password=***");
        assert!(Secret::try_from("passwd".to_owned()).is_err());
    }

    #[test]
    fn common_secrets_are_masked_and_what_stands_around_them_is_not() {
        let masker = Masker(Secret::common().unwrap());
        for (line, expected) in [
            ("/bin/curl|-s|http://h/?a&b|-u|bob:hunter 2|x", "-s|http://h/?a&b|-u|bob:***|x"),
            ("/bin/sh|-c|curl -fsu 'bob:a b' h; id", "-c|curl -fsu 'bob:***' h; id"),
            ("/bin/curl|-ua:b|-U|c:d|--user|e:f", "-ua:***|-U|c:***|--user|e:***"),
            ("/bin/curl|-d|x\ny|-ua:b", "-d|x\ny|-ua:***"),
            ("/bin/mysql|-pa|-pb", "-p***|-p***"),
            ("/bin/git|https://0123456789abcdefghij@h|https://me@h", "https://***@h|https://me@h"),
            ("/bin/sudo|curl|--user=bob:a", "curl|--user=bob:***"),
            ("/bin/git|clone|https://bob:p@ss@host/a@b", "clone|https://bob:***@host/a@b"),
            ("/bin/wget|http://h:80/x?api_key=k&y=1", "http://h:80/x?api_key=***&y=1"),
            ("/bin/x|--db-password=a;b c|--token|t|y", "--db-password=***|--token|***|y"),
            ("/bin/sh|-c|PGPASSWORD=a psql;TOKEN=b;id", "-c|PGPASSWORD=*** psql;TOKEN=***;id"),
            ("/bin/curl|-H|Authorization: Bearer t|h", "-H|Authorization: Bearer ***|h"),
            ("/bin/sshpass|-p|a|ssh|-p|22|h", "-p|***|ssh|-p|22|h"),
            ("/bin/grep|-E|x --token|/f", "-E|x --token|/f"),
            ("/bin/grep|(--password|/f", "(--password|/f"),
            ("/bin/grep|x sshpass -p|/f", "x sshpass -p|/f"),
            ("/bin/grep|curl -u|/a:b", "curl -u|/a:b"),
            ("/bin/sh|-c|x --token t; sshpass -p a y", "-c|x --token ***; sshpass -p *** y"),
            ("/bin/redis-cli|-h|h|-a|a b|get|k", "-h|h|-a|***|get|k"),
            ("/bin/sh|-c|redis-cli -a 'a b' ping; ls -a x", "-c|redis-cli -a *** ping; ls -a x"),
            ("/bin/docker|login|-u|me|-p|a|hub", "login|-u|me|-p|***|hub"),
            (
                "/bin/sh|-c|docker login -p a && docker run -p 80:80 x",
                "-c|docker login -p *** && docker run -p 80:80 x",
            ),
            ("/bin/sudo|ipmitool|-p|623|-P|a|sdr", "ipmitool|-p|623|-P|***|sdr"),
            ("/bin/env|MYSQL_PWD=a|SSHPASS=b|OLDPWD=/c|x", "MYSQL_PWD=***|SSHPASS=***|OLDPWD=/c|x"),
            (
                "/bin/openssl|rsa|-passin|pass:a b|-passout|file:/f",
                "rsa|-passin|pass:***|-passout|file:/f",
            ),
            ("/bin/wget|--http-password|a|--http-user|me", "--http-password|***|--http-user|me"),
            (
                "/bin/psql|-c|alter user me password 'a''b' login",
                "-c|alter user me password '***' login",
            ),
            (
                "/bin/mysql|-e|CREATE USER 'me' IDENTIFIED BY 'a'",
                "-e|CREATE USER 'me' IDENTIFIED BY '***'",
            ),
            (
                r"/bin/sh|-c|psql -c 'alter role me password '\''a'\'''",
                r"-c|psql -c 'alter role me password '\''***'\'''",
            ),
            ("/bin/sh|-c|grep password '/etc/x'", "-c|grep password '/etc/x'"),
            ("/bin/mysqldump|-u|me|-pa|-P3306", "-u|me|-p***|-P3306"),
            (
                "/bin/docker|run|-u|1:1|--password-stdin|--token-file=/f",
                "run|-u|1:1|--password-stdin|--token-file=/f",
            ),
        ] {
            let words: Vec<Vec<u8>> = line.split('|').map(Vec::from).collect();
            let masked = masker.args(&words[0], &words[1..]).join(&b'|');
            assert_eq!(String::from_utf8(masked).unwrap(), expected);
        }
    }

    #[test]
    fn what_is_piped_to_sudo_is_masked_only_if_sudo_reads_a_password() {
        let masker = Masker(Secret::common().unwrap());
        for (line, is_secret) in [
            ("echo PW | sudo -S id", true),
            (r"cd; printf '%s\n' PW|/usr/bin/sudo -u x -kS id", true),
            ("echo PW | sudo tee f; ls -S f", false),
            ("echo PW | sudo sort -S 1M", false),
        ] {
            let expected = if is_secret { line.replace("PW", "***") } else { line.into() };
            assert_eq!(String::from_utf8(masker.line(line.as_bytes())).unwrap(), expected);
        }
    }

    #[test]
    fn a_guess_never_hides_the_name_of_a_file() {
        let args = testing::words("-e --token /etc/shadow --token t");
        assert_eq!(
            host::programs::secrets::possible_secret_positions(&args).collect::<Vec<_>>(),
            [2, 4]
        );
        let exec =
            Exec { command: "/bin/grep".into(), args, file_args: vec![2], ..Exec::default() };
        let masker = Masker(Secret::common().unwrap());
        assert_eq!(masker.mask_exec_args(&exec).join(&b' '), b"-e --token /etc/shadow --token ***");
    }

    #[test]
    fn no_byte_of_a_secret_argument_survives() {
        let masker = masker();
        for_seeds(|rng| {
            let mut args = testing::words("snmp community replace");
            args.extend([0, 1].map(|_| bytes_from(rng, b"Z '\"\\\n\xff", 6)));
            let masked = masker.args(b"/config", &args);
            assert_eq!(masked.len(), args.len());
            assert!(!masked.concat().contains(&b'Z'), "{args:?} {masked:?}");
        });
    }
}
