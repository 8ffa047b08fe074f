//! Matches each `exit` record with its `exec` record.

use super::reader::LogReader;
use crate::record::{ON_TIME_MICROS, Record};
use std::{collections::HashMap, path::Path};

/// Limits the execs remembered per login, since allowlisted commands never get an exit record.
const MAX_REMEMBERED: usize = 4096;

type LoggedCommand = (Option<String>, Option<Vec<String>>, Option<String>);

/// Remembers running commands. It must be given records in log order, starting at any point.
#[derive(Default)]
pub struct ExitJoiner(HashMap<String, HashMap<u64, LoggedCommand>>);

fn command_of(exec: &Record) -> LoggedCommand {
    (exec.command.clone(), exec.args.clone(), exec.run_as.clone())
}

impl ExitJoiner {
    /// Gives an exit the `command`, `args` and `run_as` of its exec, if that has been seen.
    pub fn join(&mut self, record: &mut Record) {
        let Some(session) = &record.session else { return };
        match (record.event.as_deref(), record.seq, record.exec_seq) {
            (Some("exec"), Some(seq), _) if record.outcome.as_deref() != Some("prevented") => {
                let running = self.0.entry(session.clone()).or_default();
                if running.len() >= 2 * MAX_REMEMBERED {
                    running.retain(|other, _| seq.saturating_sub(*other) < MAX_REMEMBERED as u64);
                }
                running.insert(seq, command_of(record));
            }
            (Some("exit"), _, Some(seq)) => {
                if let Some(found) =
                    self.0.get_mut(session).and_then(|running| running.remove(&seq))
                {
                    (record.command, record.args, record.run_as) = found;
                }
            }
            (Some("session_end"), ..) => _ = self.0.remove(session),
            _ => {}
        }
    }
}

/// Fills in the command of an exit whose exec was not seen, by searching the log near the time that
/// `elapsed_ms` indicates.
pub fn look_up(exit: &mut Record, log: &Path) {
    if exit.exec_seq.is_some()
        && exit.command.is_none()
        && let Some(exec) = find_exec(exit, log)
    {
        (exit.command, exit.args, exit.run_as) = command_of(&exec);
    }
}

fn find_exec(exit: &Record, log: &Path) -> Option<Record> {
    let elapsed = i64::try_from(exit.elapsed_ms?).ok()?.saturating_mul(1000);
    let (began, logged) = (exit.micros()?.saturating_sub(elapsed), exit.logged_micros()?);
    // The exec may be timestamped before its verdict, which can be slow, so try a wide margin too.
    [ON_TIME_MICROS, 1800 * ON_TIME_MICROS].into_iter().find_map(|margin| {
        let mut reader = LogReader::open(log).ok()?;
        reader.is_quiet = true;
        reader.skip_to(began.saturating_sub(margin));
        reader.only_session(exit.session.as_ref()?);
        reader
            .map(|(record, _)| record)
            .take_while(|record| {
                record.logged_micros() <= Some(logged.saturating_add(30 * ON_TIME_MICROS))
            })
            .find(|record| record.session == exit.session && record.seq == exit.exec_seq)
    })
}
