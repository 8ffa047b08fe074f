//! Simulates the launchers whose command can be read from their arguments.

use super::state::ProcessState;
use crate::program_facts;
use host::programs::{self, Fact};

/// Returns the command that a launcher starts, and changes `state` as the launcher would. The
/// command is empty if there is none. `None` if the program or one of its options is unknown.
pub fn command_of(
    program: &[u8],
    args: &[Vec<u8>],
    state: &mut ProcessState,
) -> Option<Vec<Vec<u8>>> {
    if programs::is_named(program, "ip") {
        // `ip` runs a command only for `exec`, which may be abbreviated, or from a batch file.
        let may_run = |word: &Vec<u8>| {
            let is_batch = word.starts_with(b"-") && word.contains(&b'b') && !word.contains(&b'r');
            b"exec".starts_with(word) || is_batch
        };
        return (!args.iter().any(may_run)).then(Vec::new);
    }
    let (known, operands) = programs::facts(program).find_map(|fact| match fact {
        Fact::CommandFollows { options, operands } => Some((options, operands)),
        _ => None,
    })?;
    let (options, mut rest) = read_options(program, known, args)?;
    if !programs::is_named(program, "env") {
        return Some(rest.get(operands..)?.into());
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

/// Reads options as `getopt_long` does, and returns them with the arguments that follow them.
fn read_options<'a>(
    program: &[u8],
    known: &'static str,
    args: &'a [Vec<u8>],
) -> Option<(Vec<GivenOption<'a>>, &'a [Vec<u8>])> {
    let (mut given, mut words) = (Vec::new(), args.iter());
    while let Some([b'-', word @ ..]) = words.as_slice().first().map(Vec::as_slice)
        && !word.is_empty()
    {
        words.next();
        match word {
            b"-" => break,
            // `nice -5` is the old spelling of `nice -n 5`.
            [b'0'..=b'9', ..] if programs::is_named(program, "nice") => {}
            [b'-', long @ ..] => {
                let mut parts = long.splitn(2, |byte| *byte == b'=');
                let start = parts.next()?;
                let option =
                    program_facts::options(known).find(|one| one.long_name.starts_with(start))?;
                let value = match parts.next() {
                    None if option.takes_value => words.next()?,
                    attached => attached.unwrap_or_default(),
                };
                given.push((option.letter, value));
            }
            mut cluster => {
                while let [letter, rest @ ..] = cluster {
                    if program_facts::options(known).find(|one| one.letter == *letter)?.takes_value
                    {
                        given.push((*letter, if rest.is_empty() { words.next()? } else { rest }));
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
