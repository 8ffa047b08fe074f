//! The programs whose command can be read from their arguments, and what else they change.

use super::state::ProcessState;
use crate::command::kinds;

struct Launcher {
    name: &'static str,
    /// Each option's letter and long name. A `=` at the end says that it takes a value.
    options: &'static [(u8, &'static str)],
    /// How many operands stand before the command.
    operands: usize,
}

const LAUNCHERS: [Launcher; 7] = [
    Launcher {
        name: "env",
        options: &[
            (b'i', "ignore-environment"),
            (b'u', "unset="),
            (b'C', "chdir="),
            (b'v', "debug"),
        ],
        operands: 0,
    },
    Launcher { name: "nice", options: &[(b'n', "adjustment=")], operands: 0 },
    Launcher {
        name: "ionice",
        options: &[(b'c', "class="), (b'n', "classdata="), (b't', "ignore")],
        operands: 0,
    },
    Launcher { name: "nohup", options: &[], operands: 0 },
    Launcher {
        name: "setsid",
        options: &[(b'c', "ctty"), (b'f', "fork"), (b'w', "wait")],
        operands: 0,
    },
    Launcher {
        name: "stdbuf",
        options: &[(b'i', "input="), (b'o', "output="), (b'e', "error=")],
        operands: 0,
    },
    Launcher {
        name: "timeout",
        options: &[
            (b's', "signal="),
            (b'k', "kill-after="),
            (b'v', "verbose"),
            (b'f', "foreground"),
            (b'p', "preserve-status"),
        ],
        operands: 1,
    },
];

/// The command that a launcher starts, with `state` changed as the launcher would change it. It is
/// empty if there is none. `None` if the program or one of its options is not known.
pub fn command_of(
    program: &[u8],
    args: &[Vec<u8>],
    state: &mut ProcessState,
) -> Option<Vec<Vec<u8>>> {
    if kinds::is_among(program, "ip") {
        // It runs a command only for `exec`, which may be abbreviated, or from a batch file.
        let may_run = |word: &Vec<u8>| {
            let is_batch = word.starts_with(b"-") && word.contains(&b'b') && !word.contains(&b'r');
            b"exec".starts_with(word) || is_batch
        };
        return (!args.iter().any(may_run)).then(Vec::new);
    }
    let launcher = LAUNCHERS.iter().find(|launcher| kinds::is_among(program, launcher.name))?;
    let (options, mut rest) = launcher.read_options(args)?;
    if launcher.name != "env" {
        return Some(rest.get(launcher.operands..)?.into());
    }
    let has_lone_dash = rest.first().is_some_and(|word| word == b"-");
    rest = &rest[usize::from(has_lone_dash)..];
    if has_lone_dash || options.iter().any(|(letter, _)| *letter == b'i') {
        state.environment.clear();
    }
    for (_, name) in options.iter().filter(|(letter, _)| *letter == b'u') {
        state.unset(name);
    }
    if let Some((_, directory)) = options.iter().rfind(|(letter, _)| *letter == b'C') {
        state.enter(directory);
    }
    let assignments = rest.iter().take_while(|word| word.contains(&b'=')).count();
    rest[..assignments].iter().for_each(|entry| state.set(entry));
    Some(rest[assignments..].into())
}

/// An option's letter and its value.
type GivenOption<'a> = (u8, &'a [u8]);

impl Launcher {
    /// Reads as `getopt_long` does, up to the first operand.
    fn read_options<'a>(
        &self,
        args: &'a [Vec<u8>],
    ) -> Option<(Vec<GivenOption<'a>>, &'a [Vec<u8>])> {
        let (mut given, mut words) = (Vec::new(), args.iter());
        while let Some([b'-', option @ ..]) = words.as_slice().first().map(Vec::as_slice)
            && !option.is_empty()
        {
            words.next();
            match option {
                b"-" => break,
                // The old spelling of `-n`.
                [b'0'..=b'9', ..] if self.name == "nice" => {}
                [b'-', long @ ..] => {
                    let mut parts = long.splitn(2, |byte| *byte == b'=');
                    let start = parts.next()?;
                    let fits = |(_, name): &&(u8, &str)| name.as_bytes().starts_with(start);
                    let (letter, name) = self.options.iter().find(fits)?;
                    let value = match parts.next() {
                        None if name.ends_with('=') => words.next()?,
                        attached => attached.unwrap_or_default(),
                    };
                    given.push((*letter, value));
                }
                mut cluster => {
                    while let [letter, rest @ ..] = cluster {
                        let (_, name) = self.options.iter().find(|(known, _)| known == letter)?;
                        if name.ends_with('=') {
                            given.push((
                                *letter,
                                if rest.is_empty() { words.next()? } else { rest },
                            ));
                            break;
                        }
                        given.push((*letter, &[]));
                        cluster = rest;
                    }
                }
            }
        }
        Some((given, words.as_slice()))
    }
}
