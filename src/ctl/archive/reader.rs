//! Reads a fleet's objects in parallel. Any host may be hostile, so an object that is not what its
//! name says is reported and skipped, and the memory that objects can take is limited.

use super::{
    format::{self, LogName, MAX_RECORD_BYTES, OBJECT_BYTES},
    object::{Lock, StoreError, StoredObject},
    store::Store,
};
use crate::parallel;
use base::{
    error::{Context, Error, Result},
    sync::lock,
    text::{sanitized, truncated},
};
use daemon_config::archive::{ArchiveConfig, is_plain_name};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use policy::Glob;
use std::{
    collections::HashMap,
    ops::Range,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
};

pub const THREADS: usize = 8;
/// Further problems of one host are only counted.
const MAX_WARNINGS_PER_HOST: u64 = 10;
/// Data that does not compress grows a little.
const GZIP_OVERHEAD: u64 = 64 << 10;

pub struct Archive {
    pub store: Store,
    /// The hosts to read.
    pub hosts: Vec<String>,
    /// Only one thread at a time may hold an object that is larger than usual.
    oversized: Mutex<()>,
    problems: Mutex<HashMap<String, u64>>,
    failed_requests: AtomicU64,
    /// The number of objects that have been fetched, and of their bytes.
    fetched: Mutex<(u64, u64)>,
    /// It is hidden except during `for_each_host`.
    progress: ProgressBar,
}

/// Why an object's content cannot be used.
pub enum ObjectError {
    Store(StoreError),
    Malformed(Error),
}

pub struct Content<'a> {
    pub bytes: &'a [u8],
    pub lock: Lock,
}

impl Archive {
    /// `wanted` is a host's name, or a pattern for several.
    pub fn open(config: &ArchiveConfig, wanted: Option<&str>) -> Result<Self> {
        let store = Store::open(config)?;
        let hosts = match wanted {
            Some(name) if is_plain_name(name) => vec![name.into()],
            _ => {
                let pattern = Glob::parse(wanted.unwrap_or("*"))?;
                let mut hosts = store.hosts()?;
                hosts.retain(|name| is_plain_name(name) && pattern.matches(name.as_bytes()));
                hosts
            }
        };
        if hosts.is_empty() {
            bail!(
                "{} has no host{}",
                config.url,
                if wanted.is_some() { " of that name" } else { "s" }
            );
        }
        if hosts.iter().any(|name| name == "log")
            && hosts.iter().all(|name| ["log", "recordings"].contains(&&**name))
        {
            tracing::warn!(
                "{} looks like one host's directory; give the URL without the host's name",
                config.url
            );
        }
        let style = ProgressStyle::with_template("{pos} of {len} hosts read{msg}");
        let progress = ProgressBar::hidden().with_style(style.context("cannot show progress")?);
        let (oversized, problems, failed_requests, fetched) = Default::default();
        Ok(Self { store, hosts, oversized, problems, failed_requests, fetched, progress })
    }

    /// Warns of something that a host has stored.
    pub fn report(&self, host: &str, key: &str, problem: impl std::fmt::Display) {
        let mut problems = lock(&self.problems);
        let count = problems.entry(host.into()).or_default();
        *count += 1;
        if *count <= MAX_WARNINGS_PER_HOST {
            let key = sanitized(truncated(key, 300));
            self.progress.suspend(|| tracing::warn!("{key}: {problem}"));
        }
    }

    /// Reports what concerns only one host or object. Fails if the storage as a whole is unavailable.
    pub fn skip(&self, host: &str, key: &str, error: ObjectError) -> Result<(), StoreError> {
        match error {
            ObjectError::Store(error @ StoreError::Unavailable(_)) => return Err(error),
            ObjectError::Store(StoreError::Refused(error)) => {
                self.failed_requests.fetch_add(1, Ordering::Relaxed);
                self.report(host, key, error)
            }
            ObjectError::Malformed(error) => {
                self.report(host, key, format_args!("skipped, since {error}"))
            }
        }
        Ok(())
    }

    /// Words an error for a caller that reports it itself, and notes if the output is now incomplete.
    pub fn describe(&self, error: ObjectError) -> Error {
        match error {
            ObjectError::Malformed(error) => error,
            ObjectError::Store(error) => {
                self.failed_requests.fetch_add(1, Ordering::Relaxed);
                error.into()
            }
        }
    }

    /// Sums up the problems. Fails if the output may be incomplete for a reason other than bad objects.
    pub fn finish(&self) -> Result<()> {
        for (host, count) in
            lock(&self.problems).drain().filter(|(_, count)| *count > MAX_WARNINGS_PER_HOST)
        {
            tracing::warn!("{host}: {} more problems are not shown", count - MAX_WARNINGS_PER_HOST);
        }
        match self.failed_requests.load(Ordering::Relaxed) {
            0 => Ok(()),
            count => {
                bail!("the output is incomplete, since {count} requests to the archive failed")
            }
        }
    }

    /// Calls `work` for each host in parallel, with the number of threads that it may use itself.
    pub fn for_each_host(
        &self,
        work: impl Fn(&str, usize) -> Result<(), StoreError> + Sync,
    ) -> Result<()> {
        let threads_each = (THREADS / self.hosts.len()).max(1);
        self.progress.set_length(self.hosts.len() as u64);
        self.progress.set_draw_target(ProgressDrawTarget::stderr_with_hz(5));
        self.progress.reset();
        let outcome = parallel::try_for_each(self.hosts.iter().collect(), THREADS, |host| {
            let done = work(host, threads_each);
            self.progress.inc(1);
            done.or_else(|error| self.skip(host, host, ObjectError::Store(error)))
        });
        self.progress.finish_and_clear();
        self.progress.set_draw_target(ProgressDrawTarget::hidden());
        Ok(outcome?)
    }

    fn count_fetched(&self, object: &StoredObject) {
        let (objects, bytes) = &mut *lock(&self.fetched);
        (*objects, *bytes) = (*objects + 1, *bytes + object.size);
        self.progress.set_message(format!(": {objects} objects, {:.1} MB", *bytes as f64 / 1e6));
    }

    /// Fetches an object, and passes its content to `work`. It may have `limit` bytes.
    pub fn with_content<T>(
        &self,
        object: &StoredObject,
        limit: usize,
        work: impl FnOnce(Content) -> T,
    ) -> Result<T, ObjectError> {
        let too_large = || ObjectError::Malformed(error!("it has more than {limit} bytes"));
        if object.is_gone {
            return Err(ObjectError::Malformed(error!("it has been deleted")));
        }
        if object.size > limit as u64 + GZIP_OVERHEAD {
            return Err(too_large());
        }
        let mut turn =
            (object.size > OBJECT_BYTES as u64 + GZIP_OVERHEAD).then(|| lock(&self.oversized));
        let fetched = self.store.get(object).map_err(ObjectError::Store)?;
        self.count_fetched(object);
        let decompress =
            |limit| format::decompress(&fetched.content, limit).map_err(ObjectError::Malformed);
        let mut bytes = decompress(limit.min(OBJECT_BYTES))?;
        if bytes.is_none() && limit > OBJECT_BYTES {
            turn.get_or_insert_with(|| lock(&self.oversized));
            // Only a single record may be larger than the usual object.
            bytes = decompress(limit)?.filter(|bytes| !bytes[..bytes.len() - 1].contains(&b'\n'));
        }
        let bytes = bytes.ok_or_else(|| {
            ObjectError::Malformed(error!("it decompresses to more than an object may hold"))
        })?;
        Ok(work(Content { bytes: &bytes, lock: fetched.lock }))
    }

    /// Calls `on_line` with the host, the object's key and each line, of all log objects that may
    /// have records in `times`. The order is arbitrary.
    pub fn for_each_line(
        &self,
        times: &Range<i64>,
        only_host: Option<&str>,
        on_line: impl Fn(&str, &str, &[u8]) -> Result<()> + Sync,
    ) -> Result<()> {
        let (since, until) = (format::seconds(times.start), format::seconds(times.end));
        self.for_each_host(|host, threads| {
            let threads = match only_host {
                Some(only) if only != host => return Ok(()),
                Some(_) => THREADS,
                None => threads,
            };
            let read = |object: StoredObject| {
                let Some(name) = LogName::parse(host, &object.key) else {
                    return self.skip(
                        host,
                        &object.key,
                        ObjectError::Malformed(error!("its name is not understood")),
                    );
                };
                if name.last < since || name.first > until {
                    return Ok(());
                }
                let lines = |content: Content| {
                    let mut lines = content.bytes.split_inclusive(|byte| *byte == b'\n');
                    lines
                        .try_for_each(|line| on_line(host, &object.key, line))
                        .map_err(StoreError::Unavailable)
                };
                self.with_content(&object, MAX_RECORD_BYTES, lines)
                    .unwrap_or_else(|error| self.skip(host, &object.key, error))
            };
            let after = if since > 0 { LogName::start_at(host, since) } else { String::new() };
            let mut is_at_start = true;
            self.store.list(&LogName::prefix(host), &after, &mut |mut page| {
                // A lifecycle rule removes the oldest objects, and leaves their delete markers.
                page.retain(|object| {
                    is_at_start &= object.is_gone;
                    !is_at_start
                });
                parallel::try_for_each(page, threads, read)
            })
        })
    }
}
