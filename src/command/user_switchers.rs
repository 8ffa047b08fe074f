//! Reads the command lines of doas and pkexec, so that a rule with `run_as` can permit them.

use base::text::to_utf8;
use host::programs::tool_name;

#[derive(Clone, Copy, PartialEq)]
pub enum UserSwitcher {
    Doas,
    Pkexec,
}

/// A line of doas or pkexec that does nothing as the target user but one exec, which is authorized
/// separately.
pub struct PlainSwitch<'a> {
    pub program: UserSwitcher,
    pub target: String,
    /// Whether the command starts in the caller's working directory, and not in the target's home.
    pub keeps_directory: bool,
    /// The command and its arguments. If this is empty, the program starts a shell.
    pub command: &'a [Vec<u8>],
}

impl<'a> PlainSwitch<'a> {
    /// Returns `None` for any other program, and for any option that is not known.
    pub fn parse(program: &[u8], args: &'a [Vec<u8>]) -> Option<Self> {
        let (program, flags, user_options): (_, &[&[u8]], &[&[u8]]) = match tool_name(program) {
            b"doas" => (UserSwitcher::Doas, &[b"-n", b"-s"], &[b"-u"]),
            b"pkexec" => (
                UserSwitcher::Pkexec,
                &[b"--disable-internal-agent", b"--keep-cwd"],
                &[b"-u", b"--user"],
            ),
            _ => return None,
        };
        let (mut words, mut target) = (args.iter(), None);
        let mut keeps_directory = program == UserSwitcher::Doas;
        while let Some(word) = words.as_slice().first().filter(|word| word.starts_with(b"-")) {
            words.next();
            match word.as_slice() {
                b"--" => break,
                word if user_options.contains(&word) && target.is_none() => {
                    target = Some(words.next().filter(|name| !name.is_empty())?.as_slice());
                }
                word if flags.contains(&word) => keeps_directory |= word == b"--keep-cwd",
                _ => return None,
            }
        }
        let target = to_utf8(target.unwrap_or(b"root"));
        Some(Self { program, target, keeps_directory, command: words.as_slice() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::words;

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
            let target = PlainSwitch::parse(&line[0], &line[1..]).map(|switch| switch.target);
            assert_eq!(target.as_deref(), expected, "{line:?}");
        }
    }
}
