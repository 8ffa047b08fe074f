//! The questions that users may always ask about themselves.

use host::programs::is_listed;

/// The wrapper's option, through which `sessionctl` reaches the daemon for a user who is not root.
pub const OPTION: &str = "--inquire";
pub const MAX_EXEC_BYTES: usize = 64 << 10;

keywords! {
    Topic {
        Why = "why",
        List = "list",
        Explain = "explain",
    }
}

/// Whether these arguments of `sessionctl` make it ask such a question, and do nothing else.
pub fn is_for_sessionctl(args: &[Vec<u8>]) -> bool {
    let before_the_command = args.iter().take_while(|arg| *arg != b"--");
    let words =
        Vec::from_iter(before_the_command.filter(|arg| !is_listed("--json --help -h", arg)));
    // A word that is no option only gets a message about the usage.
    matches!(&words[..], [verb, rest @ ..] if is_listed("why list explain", verb)
        && rest.first().is_none_or(|word| !word.starts_with(b"-")))
}

/// The same for the wrapper, which refuses any other option beside these.
pub fn is_for_the_wrapper(args: &[Vec<u8>]) -> bool {
    matches!(args, [only] if only == b"--list")
        || matches!(args, [first, _] if first == OPTION.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::words;

    #[test]
    fn no_other_verb_or_option_passes_for_an_inquiry() {
        for line in [
            "why",
            "explain ls -l",
            "--json why",
            "list --json",
            "explain --json -- sudo --user x kill",
        ] {
            assert!(is_for_sessionctl(&words(line)), "{line}");
        }
        for line in ["--json", "kill why", "explain --user x -- id", "--policy why log", "-- why"] {
            assert!(!is_for_sessionctl(&words(line)), "{line}");
        }
        assert!(
            is_for_the_wrapper(&words("--inquire why")) && !is_for_the_wrapper(&words("--list sh"))
        );
    }
}
