//! Writes each event to the audit log, and to the spool for TACACS+ accounting.

use super::{
    accounting,
    accounting_spool::Spool,
    audit_log::{AuditLog, Unsynced},
    auth_info,
    budgets::Budgets,
    recordings::Recordings,
    shortened::Shortened,
};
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
use evidence::archive_progress::Progress;
use host::{paths::to_bytes, root_files::RootPath};
use policy::{RuleTexts, WatchedRules};
use record::{Record, Reporter, mask::Masker};
use rpc::{
    Source, now_micros,
    proto::{ArchiveStatus, Event, Login, RescueUse, StatusReply, Throttle, event::What},
};
use std::{
    collections::BTreeMap,
    fs::{DirBuilder, File},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::{Mutex, OnceLock, atomic::Ordering},
};
use tokio::sync::Notify;

const UNWRITABLE_REFUSAL: &str = "the audit log cannot be written; tell your administrator";

pub struct RecordSink {
    log: Mutex<AuditLog>,
    masker: Masker,
    pub budgets: Budgets,
    audit_failure: AuditFailure,
    state_dir: PathBuf,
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
        let records = Self {
            log: AuditLog::open(dir, &config.audit)?.into(),
            masker: Masker(std::mem::take(&mut config.secrets)),
            style: Mutex::default(),
            budgets: Budgets::new(&config.audit, dir),
            audit_failure: config.audit.audit_failure,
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
        let release = Some(env!("CARGO_PKG_VERSION").into());
        records.note(Record { release, ..Record::now("daemon_start", "", "") });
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
        lock(&self.log).retention.is_archived = config.archive.is_some();
        self.recordings.is_archived.store(config.archive.is_some(), Ordering::Relaxed);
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
        let is_over_budget = self.budgets.refuses_all(&login.user);
        // No refusal stops a user from causing these records, so they are only counted.
        let is_unbounded = event.was_prevented()
            || login.kind == Source::Kernel.word()
            || reporter.is_some_and(|reporter| reporter.uid.is_some_and(|uid| uid != 0));
        if is_over_budget && is_unbounded {
            return self.budgets.count_unlogged(&login.user);
        }
        // A command that ran is kept whole, or padding would hide its last arguments.
        let record = match event.was_prevented().then(|| Shortened::of(event)).flatten() {
            Some(short) => short.mark(self.record_of(login, reporter, &short.event, run_as)),
            None => self.record_of(login, reporter, event, run_as),
        };
        let mut bytes = lock(&self.log).append(record);
        // Only root may add a record to another login.
        if let Some(record) = Record::for_tmux_server(login, event)
            && reporter.is_none_or(|reporter| reporter.uid == Some(0))
        {
            bytes += lock(&self.log).append(record);
        }
        self.budgets.charge_log(&login.user, bytes);
    }

    /// Writes the record of something that is about to be permitted. Under `audit_failure =
    /// "refuse"`, it returns the reason to deny it instead if the record cannot be written.
    pub fn log_before_permitting(
        &self,
        login: &Login,
        reporter: &Reporter,
        event: &Event,
        run_as: Option<&str>,
    ) -> Result<(), &'static str> {
        if self.audit_failure == AuditFailure::Continue {
            self.log(login, Some(reporter), event, run_as);
            return Ok(());
        }
        let record = self.record_of(login, Some(reporter), event, run_as);
        let written = lock(&self.log).write_now(record);
        match written {
            Some(bytes) => self.budgets.charge_log(&login.user, bytes),
            // Somebody has to be able to free the disk. These records wait in memory until then.
            None if login.is_rescue_user => {
                self.log(login, Some(reporter), event, run_as);
                self.log_rescue(login, "permitted although the audit log cannot be written");
            }
            None => return Err(UNWRITABLE_REFUSAL),
        }
        Ok(())
    }

    fn log_rescue(&self, login: &Login, fault: &str) {
        logging::report_rescue(&login.user, fault);
        self.log(login, None, &Event::now(What::Rescue(RescueUse { fault: fault.into() })), None);
    }

    /// How a login's supervisor has to slow or refuse execs, if at all.
    pub fn throttle(&self, login: &Login) -> Option<Throttle> {
        let mut throttle = self.budgets.throttle(&login.user);
        let needs_record = self.audit_failure == AuditFailure::Refuse && !login.is_rescue_user;
        if needs_record && !lock(&self.log).error.is_empty() {
            throttle.refusal = UNWRITABLE_REFUSAL.into();
        }
        (throttle != Throttle::default()).then_some(throttle)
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
        tracing::debug!("{}", String::from_utf8_lossy(&record::to_json_line(&record)).trim_end());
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
        for request in accounting::requests(style, login, event, &self.masker) {
            lock(spool).push(&request);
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
        status.users_over_budget = self.budgets.users_over_budget();
        status.disk_is_nearly_full = !self.recordings.disk_has_room(0);
        status.archive = self.archive_status();
        let log = lock(&self.log);
        status.records_lost = status.records_lost.saturating_add(log.lost);
        (status.audit_error, status.records_in_memory) =
            (log.error.clone(), log.records_in_memory());
    }

    /// The daemon works the lag out, so that it also grows while the shipper is not running.
    fn archive_status(&self) -> Option<ArchiveStatus> {
        if !self.recordings.is_archived.load(Ordering::Relaxed) {
            return None;
        }
        let progress = Progress::read(&self.state_dir)
            .unwrap_or_else(|error| Progress { error: error.to_string(), ..Progress::default() });
        let (since, error) = match progress.caught_up_micros {
            0 if progress.version == 0 && progress.error.is_empty() => {
                (self.started_micros, "`sessionctl archive run` has never run".into())
            }
            0 => (self.started_micros, progress.error),
            time => (time, progress.error),
        };
        Some(ArchiveStatus {
            lag_seconds: now_micros().abs_diff(since) / 1_000_000,
            error,
            lost_records: progress.lost_records,
            lost_recording_bytes: self.recordings.lost_unshipped.load(Ordering::Relaxed),
        })
    }
}
