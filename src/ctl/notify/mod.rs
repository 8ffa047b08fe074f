//! `sessionctl notify run`: follows the audit log, and gives a site's program the records that it
//! wants. Each kind of event has a queue of its own, so that a flood of denials delays no request.

mod program;

use crate::files::Files;
use base::{
    error::{Context, Result},
    sync,
};
use daemon_config::notify::NotifyEvent;
use evidence::{
    archive_progress::LogPosition,
    log_tail::LogTail,
    notify_progress::{NotifyProgress, NotifyQueue},
};
use host::file_stamp::stamp;
use nix::sys::signal::Signal;
use program::Delivery;
pub use program::Program;
use record::{FILE_NAME, Record};
use std::{
    path::PathBuf,
    sync::{Arc, RwLock},
    thread::sleep,
    time::{Duration, Instant},
};

const POLL_EVERY: Duration = Duration::from_millis(200);
/// Records that need no notice are at worst read again, so passing them is saved only this often.
const SAVE_EVERY: Duration = Duration::from_secs(60);
const MAX_RETRY: Duration = Duration::from_secs(30);
const CHUNK_BYTES: u64 = 1 << 20;

#[derive(clap::Subcommand)]
pub enum NotifyCommand {
    /// Give each record of the events that authd.toml names to its program
    Run,
}

struct Notifier {
    program: Program,
    events: Vec<NotifyEvent>,
    state_dir: PathBuf,
    /// A stop waits for this, so that no notice is sent and then not noted as sent.
    sending: RwLock<()>,
}

pub fn run(NotifyCommand::Run: NotifyCommand, files: &Files) -> Result<()> {
    let Some(config) = files.authd()?.notify else {
        bail!("authd.toml has no [notify] table; see notify.md")
    };
    let events = Vec::from_iter(NotifyEvent::all().filter(|one| config.events.contains(one)));
    let (program, state_dir) = (Program::new(config)?, files.state_dir()?);
    let notifier = Arc::new(Notifier { program, events, state_dir, sending: RwLock::default() });
    let signals = Signal::SIGINT | Signal::SIGTERM;
    signals.thread_block().context("cannot start")?;
    for event in notifier.events.clone() {
        let notifier = notifier.clone();
        sync::spawn("notify", move || notifier.serve_forever(event)).context("cannot start")?;
    }
    signals.wait().context("cannot wait")?;
    std::mem::forget(notifier.sending.write());
    Ok(())
}

fn is_of(event: NotifyEvent, record: &Record) -> bool {
    let is = |field: &Option<String>, word| field.as_deref() == Some(word);
    // Each try of a command that waits for approval is denied, but only its request is news.
    let is_waiting = record.request.is_some() && record.approver.is_none();
    match event {
        NotifyEvent::Request => is(&record.event, "request"),
        NotifyEvent::Approval => is(&record.event, "approval"),
        NotifyEvent::Rescue => is(&record.event, "rescue"),
        NotifyEvent::Rule => record.notify == Some(true) && !is_waiting,
        NotifyEvent::Denial => is(&record.decision, "deny") && !is_waiting,
    }
}

/// What every line of an event has in it, so that most lines need not be parsed.
fn mark_of(event: NotifyEvent) -> &'static str {
    match event {
        NotifyEvent::Request => r#""event":"request""#,
        NotifyEvent::Approval => r#""event":"approval""#,
        NotifyEvent::Rescue => r#""event":"rescue""#,
        NotifyEvent::Rule => r#""notify":true"#,
        NotifyEvent::Denial => r#""decision":"deny""#,
    }
}

impl Notifier {
    fn serve_forever(&self, event: NotifyEvent) -> ! {
        let (queue, mut last_error) = (NotifyQueue::new(&self.state_dir, event.word()), None);
        loop {
            let Err(error) = self.serve(event, &queue);
            if last_error.replace(error.clone()).as_ref() != Some(&error) {
                tracing::error!("no notices of `{event}`: {error}");
            }
            sleep(POLL_EVERY);
        }
    }

    fn serve(&self, event: NotifyEvent, queue: &NotifyQueue) -> Result<std::convert::Infallible> {
        let is_begun = || match queue.exists() {
            true => Ok(()),
            false => Err(error!("the daemon's configuration does not have that event yet")),
        };
        let (_lock, log) =
            (is_begun().and_then(|()| queue.serve())?, self.state_dir.join(FILE_NAME));
        let (mut progress, mut tail) = (queue.read()?, LogTail::default());
        let (mut saved, mut read_to_its_end) = (Instant::now(), None);
        loop {
            let state = stamp(&log);
            if read_to_its_end == Some(state) {
                sleep(POLL_EVERY);
                continue;
            }
            is_begun()?;
            let chunk = tail.read(&log, &progress.position, CHUNK_BYTES)?;
            progress.lost = progress.lost.saturating_add(chunk.lost_records);
            for line in chunk.lines.split_inclusive(|byte| *byte == b'\n') {
                if self.is_for(event, line) {
                    self.send(event, line, queue, &mut progress);
                }
            }
            progress.position = chunk.end;
            if saved.elapsed() > SAVE_EVERY || chunk.lost_records > 0 {
                saved = Instant::now();
                queue.save(&progress)?;
            }
            if !chunk.has_more {
                read_to_its_end = Some(state);
                sleep(POLL_EVERY);
            }
        }
    }

    fn is_for(&self, event: NotifyEvent, line: &[u8]) -> bool {
        let first_kind =
            |record: Record| self.events.iter().copied().find(|one| is_of(*one, &record));
        str::from_utf8(line).is_ok_and(|line| line.contains(mark_of(event)))
            && serde_json::from_slice(line).ok().and_then(first_kind) == Some(event)
    }

    /// Tries until the program has taken or rejected the record.
    fn send(
        &self,
        event: NotifyEvent,
        line: &[u8],
        queue: &NotifyQueue,
        progress: &mut NotifyProgress,
    ) {
        for failures in 0.. {
            let sending = self.sending.read();
            let (outcome, before) = (self.program.give(event, line), progress.clone());
            progress.error = outcome.as_ref().err().map(ToString::to_string).unwrap_or_default();
            if let Ok(delivery) = &outcome {
                progress.position = LogPosition::of(0, line);
                progress.lost += u64::from(*delivery == Delivery::Rejected);
            } else if progress.error != before.error {
                tracing::error!("{}; trying again", progress.error);
            }
            if *progress != before
                && let Err(error) = queue.save(progress)
            {
                tracing::error!("{error}; a restart will send notices again");
            }
            drop(sending);
            if outcome.is_ok() {
                return;
            }
            sleep(POLL_EVERY.saturating_mul(2u32.saturating_pow(failures)).min(MAX_RETRY));
        }
    }
}
