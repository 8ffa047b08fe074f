//! What each user has cost the others, in room on the disk and in the daemon's time for large execs,
//! and who is slowed or refused for that.

use super::shares::{Space, Standing, Usage};
use base::sync::lock;
use daemon_config::{audit::AuditFailure, authd::AuthdConfig};
use host::disk::Disk;
use record::Record;
use rpc::proto::{StatusReply, StorageStatus, Throttle, UserStorage};
use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Mutex,
    time::{Duration, Instant},
};

/// A user who is slowed waits this long for each exec.
const DELAY_MS: u32 = 100;
/// The disk is looked at again after this long, and before anybody is slowed or refused.
const MEASURE_EVERY: Duration = Duration::from_millis(20);

const DAY: Duration = Duration::from_secs(86_400);
const LARGE_BYTES_PER_SECOND: u64 = 8 << 20;
/// One user's large execs get one part in this many of the daemon's time.
const TIME_SHARE: u32 = 10;
const LARGE_BURST: Duration = Duration::from_secs(8);
/// Large execs are refused when the wait for them would be longer.
const MAX_LARGE_DELAY: Duration = Duration::from_secs(120);
const NOTICE_EVERY: Duration = Duration::from_secs(60);

pub const LARGE_REFUSAL: &str =
    "you have run too many commands with very long arguments; try again later";

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
enum Cause {
    LargeExecs,
    DailyLimit,
    Share,
    FullDisk,
}

impl Cause {
    fn for_the_user(self) -> &'static str {
        match self {
            Self::LargeExecs => LARGE_REFUSAL,
            Self::DailyLimit => {
                "you have used up your daily share of the audit log; try again later"
            }
            Self::Share => {
                "your records and recordings have used up your share of the disk; tell your administrator"
            }
            Self::FullDisk => {
                "the disk of the audit log is full, and you have used up your part of its reserve; tell your administrator"
            }
        }
    }

    fn for_the_log(self) -> &'static str {
        match self {
            Self::LargeExecs => "too many very long commands",
            Self::DailyLimit => "over user_mib_per_day",
            Self::Share => "over their share of the disk",
            Self::FullDisk => "the disk is full, and their part of the reserve is running out",
        }
    }
}

struct Account {
    usage: Usage,
    /// These are token buckets, kept as the time by which the user will have paid for what they used.
    log_paid: Instant,
    large_paid: Instant,
    /// Whether their last command was a rescue user's.
    is_exempt: bool,
    /// The number of records that were only counted, and that no notice reports yet.
    unlogged: u64,
    last_notice: (Instant, Standing),
}

impl Account {
    fn new(now: Instant) -> Self {
        let (usage, is_exempt, unlogged) = Default::default();
        let last_notice = (now, Standing::Good);
        Self { usage, log_paid: now, large_paid: now, is_exempt, unlogged, last_notice }
    }

    fn large_delay(&self, now: Instant) -> Duration {
        (self.large_paid - now).saturating_sub(LARGE_BURST)
    }
}

struct Ledger {
    accounts: HashMap<String, Account>,
    space: Space,
    measured: Instant,
}

pub struct Budgets {
    state_dir: PathBuf,
    log_bytes_per_day: Option<u64>,
    continues_on_full_disk: bool,
    ledger: Mutex<Ledger>,
}

impl Budgets {
    pub fn new(config: &AuthdConfig, state_dir: &Path) -> Self {
        let max_recordings_bytes =
            config.recordings.max_total_mib.map(|mib| u64::from(mib.0) << 20);
        let space = Space {
            disk: Disk::of(state_dir),
            ceiling: max_recordings_bytes,
            below_ceiling: max_recordings_bytes,
            ..Space::default()
        };
        Self {
            state_dir: state_dir.into(),
            log_bytes_per_day: config.audit.user_mib_per_day.map(|mib| u64::from(mib.0) << 20),
            continues_on_full_disk: config.audit.audit_failure == Some(AuditFailure::Continue),
            ledger: Ledger { accounts: HashMap::new(), space, measured: Instant::now() }.into(),
        }
    }

    fn with_account<T>(
        &self,
        user: &str,
        work: impl FnOnce(&mut Account, &mut Space, Instant) -> T,
    ) -> T {
        let (Ledger { accounts, space, measured }, now) =
            (&mut *lock(&self.ledger), Instant::now());
        let account = match accounts.get_mut(user) {
            Some(account) => account,
            None => accounts.entry(user.into()).or_insert(Account::new(now)),
        };
        if now > *measured + MEASURE_EVERY || account.usage.stored >= space.share() {
            (space.disk, *measured) = (Disk::of(&self.state_dir), now);
        }
        work(account, space, now)
    }

    pub fn space(&self) -> Space {
        let space = &mut lock(&self.ledger).space;
        space.disk = Disk::of(&self.state_dir);
        *space
    }

    pub fn set_reserve_left(&self, bytes: u64) {
        lock(&self.ledger).space.reserve_left = bytes;
    }

    /// Replaces the running counts with what the files take: each user's, all, and the recordings.
    pub fn set_stored(&self, mut by_user: HashMap<String, u64>, all: u64, recordings: u64) {
        let (Ledger { accounts, space, .. }, now) = (&mut *lock(&self.ledger), Instant::now());
        (space.disk, space.stored) = (Disk::of(&self.state_dir), all);
        space.below_ceiling = space.ceiling.map(|most| most.saturating_sub(recordings));
        accounts.retain(|user, one| {
            one.usage.stored = by_user.remove(user).unwrap_or(0);
            one.usage.settle(space);
            one.usage.stored > 0 || one.log_paid.max(one.large_paid) > now || one.unlogged > 0
        });
        for (user, stored) in by_user {
            accounts.entry(user).or_insert(Account::new(now)).usage.stored = stored;
        }
    }

    pub fn note_removed(&self, user: &str, bytes: u64) {
        self.with_account(user, |account, _, _| account.usage.note_removed(bytes));
    }

    /// The users who have more than half of their share.
    pub fn heavy_users(&self) -> Vec<(String, Usage)> {
        let (share, ledger) = (self.space().share(), lock(&self.ledger));
        let heavy = ledger.accounts.iter().filter(|(_, one)| one.usage.stored > share / 2);
        heavy.map(|(user, one)| (user.clone(), one.usage)).collect()
    }

    pub fn charge_log(&self, user: &str, bytes: usize) {
        self.with_account(user, |account, space, now| {
            account.usage.note_written(bytes as u64, space);
            space.note_written(bytes as u64);
            if let Some(per_day) = self.log_bytes_per_day {
                let cost = DAY.mul_f64(bytes as f64 / per_day as f64);
                // Even a huge record is paid for within an hour of a refusal.
                account.log_paid = (account.log_paid.max(now) + cost).min(now + DAY / 24 * 31);
            }
        });
    }

    /// Charges for more of a recording, or says why the user has no room for it.
    pub fn charge_recording(
        &self,
        user: &str,
        bytes: u64,
        is_bulk: bool,
    ) -> Result<(), &'static str> {
        self.with_account(user, |account, space, _| {
            let worst = if is_bulk { Standing::Good } else { Standing::Slowed };
            if bytes > 0 && account.usage.standing_after(bytes, space) > worst {
                return Err(shortage(space).for_the_user());
            }
            account.usage.note_written(bytes, space);
            space.note_written(bytes);
            space.below_ceiling = space.below_ceiling.map(|left| left.saturating_sub(bytes));
            Ok(())
        })
    }

    /// Takes back the charge for a part of a recording that could not be written.
    pub fn refund_recording(&self, user: &str, bytes: u64) {
        self.with_account(user, |account, _, _| {
            account.usage.stored = account.usage.stored.saturating_sub(bytes);
            account.usage.note_removed(bytes);
        });
    }

    /// Charges for large execs with this many bytes, which took the daemon this long.
    pub fn charge_large(&self, user: &str, bytes: usize, took: Duration) {
        let by_size = Duration::from_micros(bytes as u64 * 1_000_000 / LARGE_BYTES_PER_SECOND);
        let cost = by_size.max(took * TIME_SHARE);
        self.with_account(user, |account, _, now| {
            account.large_paid =
                (account.large_paid.max(now) + cost).min(now + 2 * MAX_LARGE_DELAY);
        });
    }

    /// How a user would stand for all their commands, after logging this much more.
    fn standing(
        &self,
        account: &Account,
        bytes: u64,
        space: &Space,
        now: Instant,
    ) -> (Standing, Cause) {
        let by_rate = match account.log_paid - now {
            debt if debt > DAY / 4 * 5 => Standing::Refused,
            debt if debt > DAY => Standing::Slowed,
            _ => Standing::Good,
        };
        let by_room = match space.is_full() && self.continues_on_full_disk {
            true => Standing::Good,
            false => account.usage.standing_after(bytes, space),
        };
        (by_rate, Cause::DailyLimit).max((by_room, shortage(space)))
    }

    /// The same with their large execs taken into account.
    fn worst_standing(&self, account: &Account, space: &Space, now: Instant) -> (Standing, Cause) {
        let by_time = match account.large_delay(now) {
            _ if account.is_exempt => return (Standing::Good, Cause::LargeExecs),
            Duration::ZERO => Standing::Good,
            delay if delay > MAX_LARGE_DELAY => Standing::Refused,
            _ => Standing::Slowed,
        };
        self.standing(account, 0, space, now).max((by_time, Cause::LargeExecs))
    }

    /// Why the user may not log this much more, if so.
    pub fn refusal(&self, user: &str, bytes: usize) -> Option<&'static str> {
        let (standing, cause) =
            self.with_account(user, |one, space, now| self.standing(one, bytes as u64, space, now));
        (standing == Standing::Refused).then(|| cause.for_the_user())
    }

    pub fn refuses_large(&self, user: &str) -> bool {
        self.with_account(user, |account, _, now| account.large_delay(now) > MAX_LARGE_DELAY)
    }

    pub fn count_unlogged(&self, user: &str) {
        self.with_account(user, |account, _, _| account.unlogged += 1);
    }

    /// What the user's supervisors have to do.
    pub fn throttle(&self, user: &str, is_rescue_user: bool) -> Throttle {
        self.with_account(user, |account, space, now| {
            account.is_exempt = is_rescue_user;
            if is_rescue_user {
                return Throttle::default();
            }
            let (standing, cause) = self.standing(account, 0, space, now);
            Throttle {
                delay_ms: if standing == Standing::Good { 0 } else { DELAY_MS },
                large_delay_ms: account.large_delay(now).min(MAX_LARGE_DELAY).as_millis() as u32,
                refusal: if standing == Standing::Refused { cause.for_the_user() } else { "" }
                    .into(),
            }
        })
    }

    pub fn report(&self, status: &mut StatusReply) {
        let (space, ledger, now) = (self.space(), lock(&self.ledger), Instant::now());
        let is_over = |one: &Account| self.worst_standing(one, &space, now).0 != Standing::Good;
        let over = ledger.accounts.iter().filter(|(_, one)| is_over(one));
        status.users_over_budget = over.map(|(user, _)| user.clone()).collect();
        status.users_over_budget.sort();
        let users = ledger.accounts.iter().filter(|(_, one)| one.usage.stored > 0);
        let mut users = Vec::from_iter(users.map(|(user, one)| (one.usage.stored, user)));
        users.sort();
        let largest = users.into_iter().rev().take(10);
        status.disk_is_nearly_full = space.is_full();
        status.storage = Some(StorageStatus {
            free_bytes: space.disk.free,
            stored_bytes: space.stored,
            share_bytes: space.share(),
            reserve_bytes: 2 * space.reserve(),
            users: largest.map(|(bytes, user)| UserStorage { user: user.clone(), bytes }).collect(),
            ..StorageStatus::default()
        });
    }

    /// Returns a record for each user whose standing has got worse. Other changes, and counts, wait
    /// for a minute after the last one, unless this `is_final`.
    pub fn take_notices(&self, is_final: bool) -> Vec<Record> {
        let (space, mut ledger, now) = (self.space(), lock(&self.ledger), Instant::now());
        let notice = |(user, account): (&String, &mut Account)| {
            let ((standing, cause), (time, noted)) =
                (self.worst_standing(account, &space, now), account.last_notice);
            let has_waited = now > time + NOTICE_EVERY;
            let is_count_due = account.unlogged > 0 && (has_waited || is_final);
            if standing <= noted && !is_count_due && !(has_waited && standing < noted) {
                return None;
            }
            account.last_notice = (now, standing);
            let message = match standing {
                Standing::Good => "within the budget again".into(),
                Standing::Slowed => format!("slowed: {}", cause.for_the_log()),
                Standing::Refused => format!("refused: {}", cause.for_the_log()),
            };
            Some(Record {
                message: Some(message),
                count: Some(std::mem::take(&mut account.unlogged)).filter(|count| *count > 0),
                ..Record::now("over_budget", "", user)
            })
        };
        ledger.accounts.iter_mut().filter_map(notice).collect()
    }
}

fn shortage(space: &Space) -> Cause {
    if space.is_full() { Cause::FullDisk } else { Cause::Share }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_is_slowed_and_then_refused_and_no_other_user_is() {
        let dir = tempfile::tempdir().unwrap();
        let unlimited = Budgets::new(&AuthdConfig::default(), dir.path());
        let budgets = Budgets { log_bytes_per_day: Some(1000), ..unlimited };
        let step = |bytes| {
            budgets.charge_log("a", bytes);
            let Throttle { delay_ms, refusal, .. } = budgets.throttle("a", false);
            (delay_ms, refusal, budgets.take_notices(false).len())
        };
        assert_eq!(step(990), (0, String::new(), 0));
        assert_eq!(step(20), (DELAY_MS, String::new(), 1));
        assert_eq!(step(20), (DELAY_MS, String::new(), 0));
        assert_eq!(step(230), (DELAY_MS, Cause::DailyLimit.for_the_user().into(), 1));
        budgets.charge_large("b", 60 << 20, Duration::ZERO);
        assert_eq!(budgets.throttle("b", false), Throttle::default());
        budgets.charge_large("b", 1, Duration::from_secs(5));
        assert!(budgets.throttle("b", false).large_delay_ms > 0 && !budgets.refuses_large("b"));
        budgets.charge_large("b", 1 << 30, Duration::ZERO);
        assert!(budgets.refuses_large("b") && budgets.refusal("b", 0).is_none());
        budgets.charge_log("rescuer", 1 << 20);
        assert_eq!(budgets.throttle("rescuer", true), Throttle::default());
        let mut status = StatusReply::default();
        budgets.report(&mut status);
        assert_eq!(status.users_over_budget, ["a", "b"]);
    }
}
