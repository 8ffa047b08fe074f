//! Reads the command lines of doas and pkexec, so that a rule with `run_as` can permit them.

use crate::{base::text::to_utf8, programs::tool_name};

/// The user to whom the program switches, if all that it does as that user is one exec, which is
/// authorized separately. `None` for any other program, and for any option that is not known.
pub(super) fn plain_target(program: &[u8], args: &[Vec<u8>]) -> Option<String> {
    let (flags, user_options): (&[&[u8]], &[&[u8]]) = match tool_name(program) {
        b"doas" => (&[b"-n", b"-s"], &[b"-u"]),
        b"pkexec" => (&[b"--disable-internal-agent", b"--keep-cwd"], &[b"-u", b"--user"]),
        _ => return None,
    };
    let (mut words, mut target) = (args.iter().map(Vec::as_slice), None);
    while let Some(word) = words.next().filter(|word| word.starts_with(b"-") && *word != b"--") {
        if user_options.contains(&word) && target.is_none() {
            target = Some(words.next().filter(|name| !name.is_empty())?);
        } else if !flags.contains(&word) {
            return None;
        }
    }
    Some(to_utf8(target.unwrap_or(b"root")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::words;

    #[test]
    fn only_a_line_that_is_fully_understood_has_a_target() {
        for (line, expected) in [
            ("/usr/bin/doas id -u ann", Some("root")),
            ("/usr/bin/doas -n -u ann -- id", Some("ann")),
            ("/usr/bin/pkexec --keep-cwd --user ann id", Some("ann")),
            ("/usr/bin/doas -C /etc/shadow", None),
            ("/usr/bin/doas -u ann -u bob id", None),
            ("/usr/bin/doas -u", None),
            ("/usr/bin/su -u ann", None),
        ] {
            let line = words(line);
            assert_eq!(plain_target(&line[0], &line[1..]).as_deref(), expected, "{line:?}");
        }
    }
}
