//! Cuts the arguments of an oversized command, and keeps their length and digest.

use base::text::{hex, truncated};
use record::Record;
use ring::digest::{Context, SHA256};
use rpc::proto::{Event, Exec, Variable, event::What};

/// A record keeps this much of the arguments.
const KEPT_BYTES: usize = 8 << 10;
/// This much is searched for secrets first, so that the final cut cannot split one and expose it.
const MASKED_BYTES: usize = 32 << 10;
const MAX_VARIABLES: usize = 64;
const MAX_VARIABLE_BYTES: usize = 256;

pub struct Shortened {
    pub event: Event,
    args_bytes: u64,
    args_digest: String,
}

/// The first words, with the last one cut so that they have at most `limit` bytes.
fn first_words<W: AsRef<[u8]>>(
    words: &[W],
    mut limit: usize,
    cut: impl Fn(&W, usize) -> W,
) -> Vec<W> {
    let fit = |word: &W| {
        let room = limit.checked_sub(1)?;
        limit = room.saturating_sub(word.as_ref().len());
        Some(cut(word, room))
    };
    words.iter().map_while(fit).collect()
}

impl Shortened {
    /// Returns `None` unless the event is an exec with more than twice what a record would keep.
    pub fn of(event: &Event) -> Option<Self> {
        let Some(What::Exec(exec) | What::Gate(exec)) = &event.what else { return None };
        let args_bytes: usize = exec.args.iter().map(|arg| arg.len() + 1).sum();
        let env_bytes: usize = exec.env.iter().map(|one| one.name.len() + one.value.len()).sum();
        if args_bytes + env_bytes <= 2 * KEPT_BYTES {
            return None;
        }
        let mut digest = Context::new(&SHA256);
        exec.args.iter().flat_map(|arg| [&arg[..], b"\0"]).for_each(|part| digest.update(part));
        let start = |bytes: &Vec<u8>, limit: usize| bytes[..limit.min(bytes.len())].to_vec();
        let variable = |one: &Variable| Variable {
            name: start(&one.name, MAX_VARIABLE_BYTES),
            // A value that is cut could no longer be recognized as a secret.
            value: if one.value.len() > MAX_VARIABLE_BYTES {
                "…".into()
            } else {
                one.value.clone()
            },
            ..*one
        };
        let mut short = event.clone();
        if let Some(What::Exec(copy) | What::Gate(copy)) = &mut short.what {
            *copy = Exec {
                args: first_words(&exec.args, MASKED_BYTES, start),
                aliases: Vec::new(),
                env: exec.env.iter().take(MAX_VARIABLES).map(variable).collect(),
                ..std::mem::take(copy)
            };
        }
        let args_digest = format!("sha256:{}", hex(digest.finish().as_ref()));
        Some(Self { event: short, args_bytes: args_bytes as u64, args_digest })
    }

    /// Finishes the record that was made from `self.event`.
    pub fn mark(&self, record: Record) -> Record {
        let cut = |word: &String, limit| truncated(word, limit).to_owned();
        Record {
            args: record.args.map(|args| first_words(&args, KEPT_BYTES, cut)),
            truncated: Some(true),
            args_bytes: Some(self.args_bytes),
            args_digest: Some(self.args_digest.clone()),
            ..record
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use record::mask::{Masker, Secret};
    use rpc::proto::Login;

    #[test]
    fn the_cut_exposes_no_secret_wherever_it_falls() {
        let masker = Masker(Secret::common().unwrap());
        for padding in KEPT_BYTES - 30..KEPT_BYTES {
            let args =
                vec![vec![b'a'; padding], "https://bob:ZZZZZZ@h".into(), vec![b'b'; 1 << 17]];
            let exec = Exec { command: "/bin/curl".into(), args, ..Exec::default() };
            let short = Shortened::of(&Event { what: Some(What::Exec(exec)), ..Event::default() });
            let short = short.unwrap();
            let record = short.mark(Record::new(&Login::default(), &short.event, None, &masker));
            let kept = record.args.unwrap().join(" ");
            assert!(kept.len() <= KEPT_BYTES && kept.len() >= padding && !kept.contains('Z'));
            assert_eq!(record.args_bytes, Some(padding as u64 + 20 + (1 << 17) + 3));
        }
    }
}
