//! Reads a login's commands in their order, in memory that does not grow with their number.

use super::source::LoginLog;
use base::error::Result;
use record::Record;
use std::collections::{BTreeMap, HashMap};

/// Records are not logged in strict order. About this much is read ahead to sort them.
const WINDOW_BYTES: usize = 4 << 20;
const BYTES_PER_ENTRY: usize = 100;

pub struct Command {
    pub seq: u64,
    pub micros: Option<i64>,
    pub text: String,
}

/// Returns the login's execs, each with the text that `describe` gives for it.
pub fn read<F: Fn(&Record) -> String>(
    log: &LoginLog,
    describe: F,
) -> Result<impl Iterator<Item = Command> + use<F>> {
    let records = log.records_as_logged()?;
    Ok(in_order(records, describe))
}

fn in_order(
    records: impl Iterator<Item = Record>,
    describe: impl Fn(&Record) -> String,
) -> impl Iterator<Item = Command> {
    // After a crash a record can be there twice. This has one bit for each number.
    let mut seen: HashMap<u64, u64> = HashMap::new();
    let mut is_new = move |seq: u64| {
        let (bits, bit) = (seen.entry(seq / 64).or_default(), 1 << (seq % 64));
        std::mem::replace(bits, *bits | bit) & bit == 0
    };
    let is_wanted = move |record: &Record| {
        record.event.as_deref() == Some("exec") && record.seq.is_none_or(&mut is_new)
    };
    let mut execs = records.filter(is_wanted).enumerate().fuse();
    let (mut window, mut bytes) = (BTreeMap::new(), 0);
    std::iter::from_fn(move || {
        while bytes < WINDOW_BYTES
            && let Some((position, record)) = execs.next()
        {
            let (seq, text) = (record.seq.unwrap_or(0), describe(&record));
            bytes += text.len() + BYTES_PER_ENTRY;
            // A record of the kernel layer has no number, and stays about where it was logged.
            let last = window.last_key_value().map_or(0, |((seq, _), _)| *seq);
            let command = Command { seq, micros: record.micros(), text };
            window.insert((record.seq.unwrap_or(last), position), command);
        }
        let (_, command) = window.pop_first()?;
        bytes -= command.text.len() + BYTES_PER_ENTRY;
        Some(command)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::Cell;

    fn exec(seq: u64) -> Record {
        Record { event: Some("exec".into()), seq: Some(seq), ..Record::default() }
    }

    #[test]
    fn commands_are_sorted_and_appear_once() {
        let records = [3, 1, 70, 3, 2, 70].map(exec).into_iter();
        let numbers = in_order(records, |_| String::new()).map(|command| command.seq);
        assert_eq!(Vec::from_iter(numbers), [1, 2, 3, 70]);
    }

    #[test]
    fn only_a_window_is_read_ahead() {
        let read = Cell::new(0);
        let endless = (1..).map(exec).inspect(|_| read.set(read.get() + 1));
        assert_eq!(in_order(endless, |_| "x".repeat(1 << 20)).nth(99).unwrap().seq, 100);
        assert_eq!(read.get(), 103);
    }
}
