//! Writes each event to the audit log, and to the spool for TACACS+ accounting.

use super::{
    accounting, accounting_spool::Spool, audit_log::AuditLog, auth_info, recordings::Recordings,
};
use crate::{
    base::{
        error::{Context, Result},
        sync::lock,
        text::{sha256_hex, to_utf8},
    },
    config::authd::{AccountingStyle, AuthdConfig, ServerUse},
    host::{paths::to_bytes, root_files::RootPath},
    policy::{RuleTexts, Rules, WatchedRules},
    record::{FILE_NAME, NO_UPGRADE_NOTES, Record, Reporter, mask::Masker},
    rpc::proto::{Event, Login, StatusReply, event::What},
};
use std::{
    collections::BTreeMap,
    fs::{DirBuilder, File},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::{Mutex, OnceLock},
};
use tokio::sync::Notify;

pub struct RecordSink {
    log: Mutex<AuditLog>,
    masker: Masker,
    /// Absent without a server for accounting, or with accounting turned off.
    style: Mutex<Option<AccountingStyle>>,
    spool_dir: PathBuf,
    /// The spool is opened when accounting is first enabled.
    pub spool: OnceLock<Mutex<Spool>>,
    pub spooled: Notify,
    pub recordings: Recordings,
    /// The rules that were last logged, and the error if those on disk could not be loaded.
    rules: Mutex<(RuleTexts, Option<String>)>,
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
        if !dir.join(FILE_NAME).exists() && !dir.join(format!("{FILE_NAME}.1")).exists() {
            let _ = RootPath::from_operator(dir.join(NO_UPGRADE_NOTES)).write("");
        }
        let records = Self {
            log: AuditLog::open(dir, &config.audit)?.into(),
            masker: Masker(std::mem::take(&mut config.secrets)),
            style: Mutex::default(),
            spool_dir: dir.join("spool"),
            spool: OnceLock::new(),
            spooled: Notify::new(),
            recordings: Recordings::new(dir, &config.recordings),
            rules: Mutex::default(),
            _exclusive: exclusive,
        };
        records.configure_accounting(&config)?;
        Ok(records)
    }

    /// Applies the accounting settings. On an error, the previous settings stay in force.
    pub fn configure_accounting(&self, config: &AuthdConfig) -> Result<()> {
        let accounts = config.tacacs.accounting && config.has_server_for(ServerUse::Accounting);
        let max_bytes = config.tacacs.spool_max_bytes.0.into();
        if let Some(spool) = self.spool.get() {
            lock(spool).max_bytes = max_bytes;
        } else if accounts {
            let _ = self.spool.set(Spool::open(&self.spool_dir, max_bytes)?.into());
            self.spooled.notify_one();
        }
        *lock(&self.style) = accounts.then_some(config.tacacs.accounting_style);
        Ok(())
    }

    pub fn log(
        &self,
        login: &Login,
        reporter: Option<&Reporter>,
        event: &Event,
        run_as: Option<&str>,
    ) {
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
        tracing::debug!(
            "{}",
            String::from_utf8_lossy(&crate::record::to_json_line(&record)).trim_end()
        );
        lock(&self.log).append(record);
    }

    /// Logs a record that originates in the daemon itself.
    pub fn note(&self, record: Record) {
        let mut log = lock(&self.log);
        log.append(record);
        log.flush();
    }

    /// Records which rules are in force, if that has changed or a change has been refused.
    pub fn log_rules_change(&self, rules: &WatchedRules<Rules>) {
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
        self.flush();
        lock(&self.log).save_unwritten_count();
        let log = lock(&self.log).take_unsynced();
        for file in [log, unsynced].into_iter().flatten() {
            let _ = file.sync_data();
        }
    }

    pub fn close(&self) {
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
        let log = lock(&self.log);
        status.records_lost += log.lost;
        (status.audit_error, status.records_in_memory) =
            (log.error.clone(), log.records_in_memory());
    }
}
