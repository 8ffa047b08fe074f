//! The secrets that are masked without being configured.

/// How far a secret reaches beyond what its pattern captures.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum SecretExtent {
    /// The secret is exactly the capture, so that a URL keeps its host.
    Exact,
    /// A secret in an argument's first word extends to the argument's end, unless `-c` precedes it.
    Value,
    /// A secret in an argument's first word always extends to the argument's end.
    Argument,
}

/// These options take a secret as their next word.
const OPTIONS: [&str; 4] = ["--password", "--passphrase", "--token", "--api-key"];
/// Matches one word of a shell command line. It stops where another command could begin.
const WORD: &str = r#"(?:'[^'\x00]*'|"(?:\\[^\x00]|[^"\\\x00])*"|\\[^\x00]|[^\s\x00;&|])+"#;
const NAME: &str = "(?i:password|passwd|passphrase|token|secret|secret_access_key|api[_-]?key)";

pub struct Pattern {
    pub extent: SecretExtent,
    /// The part of a line in which to look, if not all of it.
    pub within: Option<String>,
    /// The regular expression, whose capture groups are the secrets.
    pub regex: String,
}

/// Returns the positions of arguments that may be masked only because of the preceding argument. A
/// user could put such an option before a file name to hide it from the log, so the supervisor
/// checks whether these arguments are files.
pub fn possible_secret_positions(args: &[Vec<u8>]) -> impl Iterator<Item = usize> {
    let is_before_a_secret = |position: &usize| {
        let word = &args[*position][..];
        let follows_sshpass =
            || args[..*position].last().is_some_and(|last| last.ends_with(b"sshpass"));
        let names_a_user =
            word.starts_with(b"-") && matches!(word.last(), Some(b'u' | b'U' | b'r'));
        OPTIONS.iter().any(|option| option.as_bytes() == word)
            || (word == b"-p" && follows_sshpass())
            || (names_a_user && args[position + 1].contains(&b':'))
    };
    (0..args.len().saturating_sub(1)).filter(is_before_a_secret).map(|position| position + 1)
}

/// Returns the built-in patterns, which match arguments joined by NUL. A pattern extends into the
/// next argument only from an option that is a whole argument.
pub fn patterns() -> [Pattern; 6] {
    // The secret follows `start`, and one pair of quotes may enclose both.
    let after =
        |start: &str| format!(r#"(?:'{start}([^'\x00]*)'|"{start}([^"\x00]*)"|{start}({WORD}))"#);
    let from_program = |name: &str| Some(format!(r#"(?:^|[\s\x00/;&|('"]){name}[\s\x00](?s:.*)"#));
    let user = after(r#"[^\s\x00:'"]*:"#);
    // In a URL, a long user name without a password is taken for a token.
    let in_urls = format!(
        r#"://[^\s\x00/:]*:([^\s\x00/]+)@|https?://([^\s\x00/:@]{{20,}})@|[?&][\w.-]*{NAME}=([^\s\x00&#'"]+)"#
    );
    let options = OPTIONS.join("|");
    let named = format!(
        r"\x00(?:{options})\x00\s*({WORD})|(?:^|[\s\x00;(])(?:{}|(?:{options})\s+({WORD}))",
        after(&format!(r"[\w.-]*{NAME}="))
    );
    // The patterns stay separate: combined, the search for each would restart after another's
    // match.
    let user_option = "(?:-[a-zA-Z]*[uU]|--user|--proxy-user)";
    let curl = format!(r"(?:\x00{user_option}\x00|[\s\x00]{user_option}[\s=]*){user}");
    let sshpass = format!(
        r#"(?:(?:^|[\x00/])sshpass\x00-p\x00?|(?:^|[\s\x00/;&|('"])sshpass\s+-p\s*)({WORD})"#
    );
    let mysql = format!(r"[\s\x00]-p({WORD})");
    let headers =
        r#"(?i:authorization: *(?:basic|bearer|token) +|(?:x-api-key|-token): +)([^\s\x00'"]+)"#;
    [
        (SecretExtent::Exact, None, in_urls),
        (SecretExtent::Value, None, named),
        (SecretExtent::Value, from_program("curl"), curl),
        (SecretExtent::Value, None, sshpass),
        (SecretExtent::Value, from_program("(?:mysql|mariadb)[a-z-]*"), mysql),
        (SecretExtent::Exact, None, headers.into()),
    ]
    .map(|(extent, within, regex)| Pattern { extent, within, regex })
}
