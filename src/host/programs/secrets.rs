//! The options that take a secret.

/// These options take a secret as their next word.
pub const OPTIONS: [&str; 7] = [
    "--password",
    "--passphrase",
    "--token",
    "--api-key",
    "--http-password",
    "--ftp-password",
    "--proxy-password",
];
/// The last word of a command, a pattern for the whole command, and its options that take a password.
pub const PROGRAM_OPTIONS: [(&str, &str, &[&str]); 3] = [
    ("redis-cli", "redis-cli", &["-a", "--pass"]),
    ("ipmitool", "ipmitool", &["-P"]),
    ("login", r"(?:docker|podman)[ \t\x00]+login", &["-p"]),
];

/// Returns the positions of arguments that may be masked only because of the preceding argument. A
/// user could put such an option before a file name to hide it from the log, so the supervisor
/// checks whether these arguments are files.
pub fn possible_secret_positions(args: &[Vec<u8>]) -> impl Iterator<Item = usize> {
    let is_program =
        |arg: &Vec<u8>| PROGRAM_OPTIONS.iter().any(|(word, ..)| arg.ends_with(word.as_bytes()));
    let names_a_program = args.iter().any(is_program);
    let is_before_a_secret = move |position: &usize| {
        let word = &args[*position][..];
        let follows_sshpass =
            || args[..*position].last().is_some_and(|last| last.ends_with(b"sshpass"));
        let names_a_user =
            word.starts_with(b"-") && matches!(word.last(), Some(b'u' | b'U' | b'r'));
        let is_option_of = |(_, _, options): &(&str, &str, &[&str])| {
            names_a_program && options.iter().any(|option| option.as_bytes() == word)
        };
        PROGRAM_OPTIONS.iter().any(is_option_of)
            || OPTIONS.iter().any(|option| option.as_bytes() == word)
            || (word == b"-p" && follows_sshpass())
            || (names_a_user && args[position + 1].contains(&b':'))
    };
    (0..args.len().saturating_sub(1)).filter(is_before_a_secret).map(|position| position + 1)
}
