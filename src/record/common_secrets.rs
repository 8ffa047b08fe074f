//! The secrets that are masked without being configured.

/// How far a secret reaches beyond what its pattern captures.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Reach {
    /// No further, so that a URL keeps its host.
    Exact,
    /// In an argument's first word, to the end of the argument, unless that is a line for `-c`.
    Value,
    /// In an argument's first word, always to the end of the argument.
    Argument,
}

/// Arguments are joined by NUL.
const GAP: &str = r"[\s\x00]+";
/// One word of a shell's line. It ends where another command could begin.
const WORD: &str = r#"(?:'[^'\x00]*'|"(?:\\[^\x00]|[^"\\\x00])*"|\\[^\x00]|[^\s\x00;&|])+"#;
const NAME: &str = "(?i:password|passwd|passphrase|token|secret|secret_access_key|api[_-]?key)";

pub struct Pattern {
    pub reach: Reach,
    /// The part of a line in which to look, if not all of it.
    pub within: Option<String>,
    /// Its groups are secrets.
    pub regex: String,
}

pub fn patterns() -> [Pattern; 6] {
    // The secret follows `start`, and a quote may stand around the two.
    let after =
        |start: &str| format!(r#"(?:'{start}([^'\x00]*)'|"{start}([^"\x00]*)"|{start}({WORD}))"#);
    let from_program = |name: &str| Some(format!(r#"(?:^|[\s\x00/;&|('"]){name}[\s\x00](?s:.*)"#));
    let user = after(r#"[^\s\x00:'"]*:"#);
    // A long name without a password is a token.
    let in_urls = format!(
        r#"://[^\s\x00/:]*:([^\s\x00/]+)@|https?://([^\s\x00/:@]{{20,}})@|[?&][\w.-]*{NAME}=([^\s\x00&#'"]+)"#
    );
    let named = format!(
        r"(?:^|[\s\x00;(])(?:{}|--(?:password|passphrase|token|api-key){GAP}({WORD}))",
        after(&format!(r"[\w.-]*{NAME}="))
    );
    // Apart, since in one expression a search for each would start anew after a match of another.
    let curl = format!(r"[\s\x00](?:-[a-zA-Z]*[uU]|--user|--proxy-user)[\s\x00=]*{user}");
    let sshpass = format!(r#"(?:^|[\s\x00/;&|('"])sshpass[\s\x00]+-p[\s\x00]*({WORD})"#);
    let mysql = format!(r"[\s\x00]-p({WORD})");
    let headers =
        r#"(?i:authorization: *(?:basic|bearer|token) +|(?:x-api-key|-token): +)([^\s\x00'"]+)"#;
    [
        (Reach::Exact, None, in_urls),
        (Reach::Value, None, named),
        (Reach::Value, from_program("curl"), curl),
        (Reach::Value, None, sshpass),
        (Reach::Value, from_program("(?:mysql|mariadb)[a-z-]*"), mysql),
        (Reach::Exact, None, headers.into()),
    ]
    .map(|(reach, within, regex)| Pattern { reach, within, regex })
}
