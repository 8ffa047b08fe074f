//! The secrets that are masked without being configured.

use host::programs::secrets::{OPTIONS, PROGRAM_OPTIONS};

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

/// These variables hold a password, though their names do not end like `NAME`.
const VARIABLES: &str = "MYSQL_PWD|SSHPASS|REDISCLI_AUTH";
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

/// Returns the built-in patterns, which match arguments joined by NUL. A pattern extends into the
/// next argument only from an option that is a whole argument.
pub fn patterns() -> Vec<Pattern> {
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
        after(&format!(r"(?:[\w.-]*{NAME}|{VARIABLES})="))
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
    // One command: the rest of the arguments, or the words up to the next command of a shell.
    let one_command = |name: &str| {
        Some(format!(
            r#"(?:^|[\x00/]){name}\x00(?s:.*)|(?:^|[\s\x00/;&|('"]){name}(?:[ \t]+{WORD})+"#
        ))
    };
    let of_programs = PROGRAM_OPTIONS.map(|(_, command, options)| {
        let options = options.join("|");
        let regex = format!(r"\x00(?:{options})\x00([^\x00]+)|[ \t](?:{options})[ \t]+({WORD})");
        (SecretExtent::Value, one_command(command), regex)
    });
    let openssl = format!(r"[\s\x00]-pass(?:in|out|word)?[\s\x00]+{}", after("pass:"));
    let for_sudo = format!(
        r#"(?:^|[\s\x00;&('"])(?:echo(?: +-[ne]+)?|printf(?: +['"]?%s(?:\\n)?['"]?)?) +({WORD}) *\| *(?:/[\w/]+/)?sudo(?: +-[ug] +[\w.-]+| +-p +(?:''|"")| +-[a-zA-Z]+)*? +(?:-[a-zA-Z]*S|--stdin)"#
    );
    // The statement's verb is required, since `grep password 'a file'` has the same form.
    let statement =
        r#"(?i:(?:create|alter) +(?:user|role)|set +password|grant +\w+|change +master)[^\x00]*"#;
    let sql = r#"(?i:password|identified +(?:with +\w+ +)?by) *[=(]? *(?:'\\'|'"'")?'((?:''|[^'\x00])*)'"#;
    [
        (SecretExtent::Value, from_program("openssl"), openssl),
        (SecretExtent::Exact, None, for_sudo),
        (SecretExtent::Exact, Some(statement.into()), sql.into()),
        (SecretExtent::Exact, None, in_urls),
        (SecretExtent::Value, None, named),
        (SecretExtent::Value, from_program("curl"), curl),
        (SecretExtent::Value, None, sshpass),
        (SecretExtent::Value, from_program("(?:mysql|mariadb)[a-z-]*"), mysql),
        (SecretExtent::Exact, None, headers.into()),
    ]
    .into_iter()
    .chain(of_programs)
    .map(|(extent, within, regex)| Pattern { extent, within, regex })
    .collect()
}
