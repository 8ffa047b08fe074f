//! `sessionctl archive run`: ships the audit log and the recordings, round after round.

use super::{
    batch::Batch,
    format::{self, LogName},
    recording_tail::RecordingTail,
    store::{Store, own_host_name},
};
use crate::files::Files;
use base::error::{Context, Error, Result};
use daemon_config::archive::ArchiveConfig;
use evidence::{
    archive_progress::{self, Progress, shipped_lengths},
    log_files::quick_micros,
    log_tail::{LogChunk, LogTail},
};
use host::registry::{Registry, random_id};
use nix::sys::signal::Signal;
use record::FILE_NAME;
use rpc::now_micros;
use std::{
    fs::{self, File},
    path::PathBuf,
    sync::mpsc,
    time::{Duration, Instant},
};

const ROUND_EVERY: Duration = Duration::from_secs(5);
/// A host with nothing to ship sends an empty log object this often, so that silence shows.
const HEARTBEAT_EVERY: Duration = Duration::from_secs(300);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const MAX_RETRY: Duration = Duration::from_secs(16);
/// How long a shipper that is told to stop goes on shipping what is left.
const STOP_WITHIN: Duration = Duration::from_secs(5);

#[derive(clap::Subcommand)]
pub enum ArchiveCommand {
    /// Ship the audit log and the recordings to the archive that authd.toml names
    Run {
        /// Exit when everything has been shipped, or at the first failure
        #[arg(long)]
        once: bool,
    },
}

struct Shipper {
    config: ArchiveConfig,
    state_dir: PathBuf,
    host: String,
    /// It is opened again after a failure, which picks up new credentials.
    store: Option<Store>,
    log: LogTail,
    recordings: RecordingTail,
    /// Whether the last log object said that recordings were behind.
    was_behind: bool,
    last_log_object: Option<Instant>,
}

#[derive(PartialEq)]
enum Backlog {
    None,
    More,
}

pub fn run(ArchiveCommand::Run { once }: ArchiveCommand, files: &Files) -> Result<()> {
    let Some(config) = files.authd()?.archive else {
        bail!("authd.toml has no [archive] table; see archive.md")
    };
    let mut shipper = Shipper::new(config, files.state_dir()?)?;
    let _lock = shipper.lock()?;
    shipper.store =
        Some(Store::open(&shipper.config).inspect_err(|error| _ = shipper.save_failure(error))?);
    let (stops, mut failures, mut is_stopping) = (watch_for_stop(once.into())?, 0, false);
    loop {
        let began = Instant::now();
        let round = shipper.round();
        if let Err(error) = &round
            && shipper.save_failure(error)
            && !once
        {
            tracing::error!("cannot ship: {error}");
        }
        let pause = match round {
            Err(error) if once => return Err(error),
            Ok(Backlog::More) => Duration::ZERO,
            _ if once || is_stopping => return Ok(()),
            Ok(_) => ROUND_EVERY.saturating_sub(began.elapsed()),
            Err(_) => retry_pause(failures, (now_micros() % 1000) as f64 / 1000.0),
        };
        failures = if round.is_ok() { 0 } else { failures.saturating_add(1) };
        is_stopping |= stops.recv_timeout(pause).is_ok();
    }
}

/// Reports a signal to stop, and soon after ends the process whatever it waits for. That loses
/// nothing, since the batch is saved.
fn watch_for_stop(exit_status: i32) -> Result<mpsc::Receiver<()>> {
    let (signals, (stop, stops)) = (Signal::SIGINT | Signal::SIGTERM, mpsc::channel());
    signals.thread_block().context("cannot start")?;
    let watch = move || {
        let _ = signals.wait().map(|_| stop.send(()));
        std::thread::sleep(STOP_WITHIN);
        std::process::exit(exit_status)
    };
    base::sync::spawn("signals", watch).context("cannot start").map(|()| stops)
}

/// The pause after a failure that follows `earlier_failures` others. `jitter`, from 0 to 1, keeps a
/// fleet that has lost its storage from coming back all at once.
fn retry_pause(earlier_failures: u32, jitter: f64) -> Duration {
    let longest = FIRST_RETRY.saturating_mul(2u32.saturating_pow(earlier_failures)).min(MAX_RETRY);
    longest.mul_f64(0.5 + jitter / 2.0)
}

fn new_series() -> Result<String> {
    Ok(format!("{}-{}", format::seconds(now_micros()), random_id::<4>()?))
}

impl Shipper {
    fn new(config: ArchiveConfig, state_dir: PathBuf) -> Result<Self> {
        let (store, log, recordings, was_behind, last_log_object) = Default::default();
        let host = own_host_name()?;
        Ok(Self { config, state_dir, host, store, log, recordings, was_behind, last_log_object })
    }

    fn lock(&self) -> Result<File> {
        archive_progress::prepare(&self.state_dir)?;
        let dir = archive_progress::directory(&self.state_dir);
        let file = File::open(&dir).context(dir.display())?;
        file.try_lock()
            .map_err(|_| error!("another `sessionctl archive run` is using {}", dir.display()))?;
        Ok(file)
    }

    /// Leaves a failure where `status` finds it. Returns false if it is the same as the last one.
    fn save_failure(&mut self, error: &Error) -> bool {
        self.store = None;
        let error = error.to_string();
        match Progress::read(&self.state_dir) {
            Ok(progress) if progress.error == error => return false,
            Ok(progress) => {
                let progress = Progress { version: archive_progress::VERSION, error, ..progress };
                let _ = progress.save(&self.state_dir);
            }
            Err(_) => {}
        }
        true
    }

    /// The progress so far. It starts again for another archive, and for another name of the host.
    fn progress(&mut self) -> Result<Progress> {
        let (progress, url) = (Progress::read(&self.state_dir)?, self.config.url.to_string());
        if progress.url == url && progress.host == self.host {
            return Ok(progress);
        }
        let (lengths, is_same_archive) = (shipped_lengths(&self.state_dir), progress.url == url);
        if is_same_archive {
            // A recording has to be whole under one of the two names.
            Registry::system()
                .open_ids()
                .iter()
                .for_each(|id| _ = fs::remove_file(lengths.join(id)));
        } else {
            fs::remove_dir_all(&lengths).context(lengths.display())?;
            archive_progress::prepare(&self.state_dir)?;
        }
        Batch::discard(&self.state_dir);
        self.recordings = RecordingTail::default();
        let progress = Progress {
            version: archive_progress::VERSION,
            url,
            host: self.host.clone(),
            series: new_series()?,
            last_key: if is_same_archive { progress.last_key } else { String::new() },
            position: if is_same_archive { progress.position } else { Default::default() },
            ..Progress::default()
        };
        progress.save(&self.state_dir).map(|()| progress)
    }

    fn round(&mut self) -> Result<Backlog> {
        archive_progress::prepare(&self.state_dir)?;
        let progress = self.progress()?;
        let had_failed = !progress.error.is_empty();
        let store = self.store.take().map_or_else(|| Store::open(&self.config), Ok)?;
        store.check_is_mounted(&progress)?;
        let (batch, backlog) = match Batch::load(&self.state_dir)? {
            Some(unfinished) => (unfinished, Backlog::More),
            None => self.next_batch(progress)?,
        };
        match (batch.is_empty(), self.store.insert(store)) {
            (true, _) => batch.progress.save(&self.state_dir)?,
            (false, store) => batch.ship(store, &self.state_dir)?,
        }
        if had_failed {
            tracing::warn!("shipping works again");
        }
        Ok(backlog)
    }

    fn next_batch(&mut self, progress: Progress) -> Result<(Batch, Backlog)> {
        let (began, mut batch) =
            (now_micros(), Batch::new(Progress { error: String::new(), ..progress }));
        // The log is read first, so the recordings are at least as long as its digests say.
        let (log, room) = (self.state_dir.join(FILE_NAME), Batch::room(&self.state_dir));
        let chunk =
            self.log.read(&log, &batch.progress.position, room.min(format::OBJECT_BYTES as u64))?;
        let new = self.recordings.read(&self.state_dir, room)?;
        for (name, content) in new.parts {
            batch.add(&name.key(&self.host), &content, Some((name.session, name.end)));
        }
        let backlog = if chunk.has_more || new.has_more { Backlog::More } else { Backlog::None };
        if backlog == Backlog::None {
            batch.progress.caught_up_micros = began;
        }
        let is_heartbeat_due =
            self.last_log_object.is_none_or(|time| time.elapsed() >= HEARTBEAT_EVERY)
                || (self.was_behind && !new.has_more);
        if !chunk.lines.is_empty() || is_heartbeat_due {
            self.add_log_object(&mut batch, chunk, new.has_more)?;
        }
        if !batch.is_empty() {
            batch.save(&self.state_dir)?;
        }
        Ok((batch, backlog))
    }

    fn add_log_object(
        &mut self,
        batch: &mut Batch,
        chunk: LogChunk,
        is_behind: bool,
    ) -> Result<()> {
        let progress = &mut batch.progress;
        if chunk.is_new_log {
            tracing::warn!(
                "the audit log is not the one that was shipped so far; shipping it from its start"
            );
            (progress.series, progress.objects) = (new_series()?, 0);
        }
        if chunk.lost_records > 0 {
            tracing::error!(
                "{} records were gone before they could be shipped",
                chunk.lost_records
            );
        }
        progress.lost_records = progress.lost_records.saturating_add(chunk.lost_records);
        (progress.position, progress.objects) = (chunk.end, progress.objects + 1);
        let now = format::seconds(now_micros());
        let lines = chunk.lines.split_inclusive(|byte| *byte == b'\n');
        let micros = |line| quick_micros(line).or_else(|| format::parse_record(line)?.micros());
        let times = Vec::from_iter(lines.filter_map(micros).map(format::seconds));
        let (first, last) =
            (*times.iter().min().unwrap_or(&now), *times.iter().max().unwrap_or(&now));
        let (series, number) = (progress.series.clone(), progress.objects);
        let name = LogName { sorts_at: last.max(now), series, number, first, last, is_behind };
        batch.add(&name.key(&self.host), &chunk.lines, None);
        (self.last_log_object, self.was_behind) = (Some(Instant::now()), is_behind);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_between_retries_doubles_up_to_its_limit() {
        let pauses =
            [0, 1, 2, 5, 6, u32::MAX].map(|failures| retry_pause(failures, 1.0).as_millis());
        assert_eq!(pauses, [500, 1000, 2000, 16_000, 16_000, 16_000]);
        assert_eq!(retry_pause(u32::MAX, 0.0), MAX_RETRY / 2);
    }
}
