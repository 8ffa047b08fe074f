//! Writes each event to the audit log, and to the spool for TACACS+ accounting.

use super::{
    accounting,
    accounting_spool::Spool,
    audit_log::{AuditLog, Unsynced},
    auth_info,
    budgets::Budgets,
    notify_queues,
    recordings::Recordings,
    retention::Retention,
    shortened::Shortened,
};
use crate::clock::Clock;
use base::{
    error::{Context, Result},
    logging,
    sync::lock,
    text::{sha256_hex, to_utf8},
};
use daemon_config::{
    audit::AuditFailure,
    authd::{AccountingStyle, AuthdConfig, ServerUse},
};
use evidence::archive_progress::{self, Progress};
use host::{
    disk::{Reserve, STATE_DIR},
    paths::to_bytes,
    root_files::RootPath,
};
use policy::{RuleTexts, WatchedRules};
use record::{Record, Reporter, mask::Masker, to_json_line};
use rpc::{
    Source, now_micros,
    proto::{ArchiveStatus, Event, Login, RescueUse, StatusReply, Throttle, event::What},
    undelivered,
};
use std::{
    collections::BTreeMap,
    fs::{DirBuilder, File},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, OnceLock, atomic::Ordering},
};
use tokio::sync::Notify;

const UNWRITABLE_REFUSAL: &str = "the audit log cannot be written; tell your administrator";

pub struct RecordSink {
    pub(super) log: Mutex<AuditLog>,
    pub clock: Arc<Clock>,
    pub retention: Retention,
    pub masker: Masker,
    pub budgets: Budgets,
    audit_failure: AuditFailure,
    pub(super) state_dir: PathBuf,
    started_micros: i64,
    /// Absent without a server for accounting, or with accounting turned off.
    style: Mutex<Option<AccountingStyle>>,
    /// The spool is opened when accounting is first enabled.
    pub spool: OnceLock<Mutex<Spool>>,
    pub spooled: Notify,
    pub recordings: Recordings,
    /// The rules that were last logged, and the error if those on disk could not be loaded.
    rules: Mutex<(RuleTexts, Option<String>)>,
    syncing: Mutex<()>,
    _exclusive: File,
}

impl RecordSink {
    pub fn open(mut config: AuthdConfig, dir: &Path) -> Result<Self> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(dir);
        let exclusive =
            made.and_then(|()| RootPath::from_operator(dir.join("lock")).open_private());
        // On a read-only file system, the file can still be opened for reading and locked.
        let exclusive = exclusive.or_else(|error| File::open(dir.join("lock")).map_err(|_| error));
        let exclusive = exclusive.context(format_args!("cannot use {}", dir.display()))?;
        exclusive
            .try_lock()
            .map_err(|_| error!("another session-authd is using {}", dir.display()))?;
        let log = AuditLog::open(dir, &config.audit)?;
        if dir == Path::new(STATE_DIR) {
            let _ = undelivered::prepare();
        }
        let records = Self {
            clock: Clock::open(dir, log.last_found_micros).into(),
            log: log.into(),
            retention: Retention::new(&config),
            masker: Masker(std::mem::take(&mut config.secrets)),
            style: Mutex::default(),
            budgets: Budgets::new(&config, dir),
            audit_failure: config.audit.audit_failure.unwrap_or(AuditFailure::Refuse),
            state_dir: dir.into(),
            started_micros: now_micros(),
            spool: OnceLock::new(),
            spooled: Notify::new(),
            recordings: Recordings::new(dir, &config.recordings),
            rules: Mutex::default(),
            syncing: Mutex::default(),
            _exclusive: exclusive,
        };
        records.configure(&config)?;
        records.hold_reserve();
        lock(&records.log).begin();
        records.sync_to_disk();
        Ok(records)
    }

    /// Applies the settings that can be reloaded. On an error, the previous ones stay in force.
    pub fn configure(&self, config: &AuthdConfig) -> Result<()> {
        let accounts = config.tacacs.accounting && config.has_server_for(ServerUse::Accounting);
        let max_bytes = config.tacacs.spool_max_bytes.0.into();
        if let Some(spool) = self.spool.get() {
            lock(spool).max_bytes = max_bytes;
        } else if accounts {
            let _ = self.spool.set(Spool::open(&self.state_dir.join("spool"), max_bytes)?.into());
            self.spooled.notify_one();
        }
        *lock(&self.style) = accounts.then_some(config.tacacs.accounting_style);
        *lock(&self.retention.archive_url) = config.archive.as_ref().map(|one| one.url.to_string());
        notify_queues::configure(&self.state_dir, config.notify.as_ref());
        if config.archive.is_some() {
            let _ = archive_progress::prepare(&self.state_dir);
        }
        Ok(())
    }

    /// Appends the record of an event. It stays in memory until the next flush.
    pub fn log(
        &self,
        login: &Login,
        reporter: Option<&Reporter>,
        event: &Event,
        run_as: Option<&str>,
    ) {
        if let (Some(What::Lost(lost)), None | Some(0)) =
            (&event.what, reporter.and_then(|one| one.uid))
        {
            self.note_loss(lost.count);
        }
        // No refusal stops a user from causing these records, so they are only counted.
        let is_unbounded = event.was_prevented()
            || login.kind == Source::Kernel.word()
            || reporter.is_some_and(|reporter| reporter.uid.is_some_and(|uid| uid != 0));
        if is_unbounded && self.refusal(login, 0).is_some() {
            return self.budgets.count_unlogged(&login.user);
        }
        let line_of = |record: Record| to_json_line(&record.stamped());
        let cut = || {
            let short = Shortened::of(event)?;
            Some(line_of(short.mark(self.record_of(login, reporter, &short.event, run_as))))
        };
        let mut line = (event.was_prevented().then(cut).flatten())
            .unwrap_or_else(|| line_of(self.record_of(login, reporter, event, run_as)));
        // A command that ran is kept whole, or padding would hide its last arguments. But one that
        // needed no verdict must not take the other users' reserve.
        if event.is_large()
            && self.refusal(login, line.len()).is_some()
            && self.budgets.space().is_full()
        {
            line = cut().unwrap_or(line);
        }
        // Only root may add a record to another login.
        let for_server = Record::for_tmux_server(login, event)
            .filter(|_| reporter.is_none_or(|reporter| reporter.uid == Some(0)));
        for line in [line].into_iter().chain(for_server.map(line_of)) {
            self.budgets.charge_log(&login.user, line.len());
            lock(&self.log).append_line(line);
        }
    }

    fn refusal(&self, login: &Login, bytes: usize) -> Option<&'static str> {
        (!login.is_rescue_user).then(|| self.budgets.refusal(&login.user, bytes))?
    }

    /// Writes the record of something that is about to be permitted. Returns the reason to deny it
    /// instead if the record has to be written and cannot be.
    pub fn log_before_permitting(
        &self,
        login: &Login,
        reporter: &Reporter,
        event: &Event,
        run_as: Option<&str>,
    ) -> Result<(), &'static str> {
        let line = to_json_line(&self.record_of(login, Some(reporter), event, run_as).stamped());
        let bytes = line.len();
        // A small record may go beyond the user's part, so that all their logins are refused alike.
        if let Some(why) = event.is_large().then(|| self.refusal(login, bytes)).flatten() {
            return Err(why);
        }
        if self.audit_failure == AuditFailure::Continue {
            lock(&self.log).append_line(line);
        } else if !lock(&self.log).write_now(&line) {
            if !login.is_rescue_user {
                return Err(UNWRITABLE_REFUSAL);
            }
            // Somebody has to be able to free the disk. These records wait in memory until then.
            lock(&self.log).append_line(line);
            self.log_rescue(login, "permitted although the audit log cannot be written");
        }
        self.budgets.charge_log(&login.user, bytes);
        Ok(())
    }

    pub fn log_rescue(&self, login: &Login, fault: &str) {
        logging::report_rescue(&login.user, fault);
        self.log(login, None, &Event::now(What::Rescue(RescueUse { fault: fault.into() })), None);
    }

    /// How a login's supervisor has to slow or refuse execs, if at all.
    pub fn throttle(&self, login: &Login) -> Option<Throttle> {
        let mut throttle = self.budgets.throttle(&login.user, login.is_rescue_user);
        let needs_record = self.audit_failure == AuditFailure::Refuse && !login.is_rescue_user;
        if needs_record && !self.is_writable() {
            throttle.refusal = UNWRITABLE_REFUSAL.into();
        }
        (throttle != Throttle::default()).then_some(throttle)
    }

    pub fn log_path(&self) -> PathBuf {
        self.state_dir.join(record::FILE_NAME)
    }

    pub fn is_writable(&self) -> bool {
        lock(&self.log).error.is_empty()
    }

    pub fn hold_reserve(&self) {
        let space = self.budgets.space();
        let [for_log, for_others] = lock(&self.log).hold_reserves(&space);
        self.budgets.set_reserve_left(for_log.min(for_others));
    }

    fn record_of(
        &self,
        login: &Login,
        reporter: Option<&Reporter>,
        event: &Event,
        run_as: Option<&str>,
    ) -> Record {
        let is_first = matches!(event.what, Some(What::Start(_) | What::Operation(_)));
        let notable = |reporter: &&Reporter| reporter.uid != Some(0) || is_first;
        let authenticated_by =
            if event.is_start() { auth_info::describe(&login.auth_info) } else { None };
        let source = if login.auth_info_is_from_pam { "pam" } else { "user_file" };
        let record = Record {
            authenticated_by_source: authenticated_by.is_some().then(|| source.into()),
            authenticated_by,
            reporter: reporter.filter(notable).cloned(),
            ..Record::new(login, event, run_as, &self.masker)
        };
        tracing::debug!("{}", String::from_utf8_lossy(&to_json_line(&record)).trim_end());
        record
    }

    /// Counts records that never reached the daemon.
    pub fn note_loss(&self, count: u64) {
        let lost = &mut lock(&self.log).lost;
        *lost = lost.saturating_add(count);
    }

    /// Logs a record that originates in the daemon itself.
    pub fn note(&self, record: Record) {
        let mut log = lock(&self.log);
        log.append(record);
        log.flush();
    }

    /// The same for a record that its user has caused.
    pub fn note_for_user(&self, record: Record) {
        let user = record.user.clone().unwrap_or_default();
        let line = to_json_line(&record.stamped());
        self.budgets.charge_log(&user, line.len());
        lock(&self.log).append_line(line);
        self.flush();
    }

    /// Records which rules are in force, if that has changed or a change has been refused.
    pub fn log_rules_change(&self, rules: &WatchedRules) {
        let fault = rules.fault.as_ref().map(ToString::to_string);
        let mut noted = lock(&self.rules);
        if noted.0 == rules.texts && noted.1 == fault {
            return;
        }
        *noted = (rules.texts.clone(), fault.clone());
        let files = rules.texts.files.iter();
        let files: BTreeMap<_, _> =
            files.map(|(path, text)| (to_utf8(to_bytes(path)), sha256_hex(text))).collect();
        // The digest equals the output of `sha256sum FILES | sha256sum`.
        let listing =
            String::from_iter(files.iter().map(|(path, digest)| format!("{digest}  {path}\n")));
        let digest = Some(format!("sha256:{}", sha256_hex(&listing)));
        self.note(Record {
            digest,
            files: Some(files),
            message: fault,
            ..Record::now("rules", "", "")
        });
    }

    pub fn account(&self, login: &Login, event: &Event) {
        let (Some(style), Some(spool)) = (*lock(&self.style), self.spool.get()) else { return };
        let reserve = Reserve::of(&RootPath::from_operator(&self.state_dir));
        for request in accounting::requests(style, login, event, &self.masker) {
            let from_reserve = lock(spool).push(&request, &reserve);
            if from_reserve > 0 {
                self.budgets.charge_log(&login.user, from_reserve);
            }
            self.spooled.notify_one();
        }
    }

    /// Writes the appended records, so that they survive a crash of the daemon.
    pub fn flush(&self) {
        lock(&self.log).flush();
    }

    pub fn reopen(&self) {
        lock(&self.log).reopen();
    }

    /// Syncs the log and the spool, so that they survive a crash of the host. This blocks.
    pub fn sync_to_disk(&self) {
        let mut unsynced = None;
        if let Some(spool) = self.spool.get() {
            let mut spool = lock(spool);
            if let dropped @ 1.. = spool.unlogged_drops() {
                tracing::error!("{dropped} accounting records were dropped");
                self.note(Record::lost("accounting", dropped));
                spool.drops_logged();
            }
            unsynced = spool.take_unsynced();
        }
        self.budgets.take_notices(false).into_iter().for_each(|record| self.note(record));
        // Only one thread syncs at a time, so that the chain's head file never goes back.
        let _syncing = lock(&self.syncing);
        self.flush();
        lock(&self.log).save_unwritten_count();
        let log = lock(&self.log).take_unsynced();
        log.into_iter().for_each(Unsynced::sync);
        if let Some(file) = unsynced {
            let _ = file.sync_data();
        }
    }

    /// Writes the last records. `cause` says why the daemon stops.
    pub fn close(&self, cause: String) {
        self.recordings.sync(true, &|record| self.note(record));
        self.budgets.take_notices(true).into_iter().for_each(|record| self.note(record));
        self.note(Record { message: Some(cause), ..Record::now("daemon_stop", "", "") });
        self.sync_to_disk();
        self.clock.stamp();
        if let count @ 1.. = lock(&self.log).unwritten() {
            tracing::error!("{count} audit records could not be written and are lost");
        }
    }

    /// Adds the state of the spool, and the records lost since the daemon started.
    pub fn report(&self, status: &mut StatusReply) {
        if let Some(spool) = self.spool.get().map(lock) {
            (status.spool_records, status.spool_bytes, status.records_lost) = spool.counters();
            status.records_set_aside = spool.records_set_aside;
        }
        self.budgets.report(status);
        status.archive = self.archive_status();
        notify_queues::report(&self.state_dir, status);
        let log = lock(&self.log);
        if let Some(storage) = &mut status.storage {
            storage.reserve_left_bytes = log.reserves().iter().sum();
            storage.error = lock(&self.retention.error).clone();
        }
        status.records_lost = status.records_lost.saturating_add(log.lost);
        (status.audit_error, status.records_in_memory) =
            (log.error.clone(), log.records_in_memory());
    }

    /// The daemon works the lag out, so that it also grows while the shipper is not running.
    fn archive_status(&self) -> Option<ArchiveStatus> {
        lock(&self.retention.archive_url).as_ref()?;
        let progress = Progress::read(&self.state_dir)
            .unwrap_or_else(|error| Progress { error: error.to_string(), ..Progress::default() });
        let (since, error) = match progress.caught_up_micros {
            0 if progress.version == 0 && progress.error.is_empty() => {
                (self.started_micros, "`sessionctl archive run` has never run".into())
            }
            0 => (self.started_micros, progress.error),
            time => (time, progress.error),
        };
        let lag_seconds = now_micros().abs_diff(since) / 1_000_000;
        // Such a shipper could not leave its error.
        let is_stuck =
            lag_seconds > archive_progress::MAX_LAG_SECONDS && self.budgets.space().is_full();
        let error = match error.is_empty() && is_stuck {
            true => {
                "the shipper is not running, or cannot save its progress on the full disk".into()
            }
            false => error,
        };
        Some(ArchiveStatus {
            lag_seconds,
            error,
            lost_records: progress.lost_records,
            lost_recording_bytes: self.retention.lost_unshipped.load(Ordering::Relaxed),
        })
    }
}
