//! What each user may cost the others: bytes of audit log, and the daemon's time for large execs.
//!
//! Both are token buckets, kept as the time by which the user will have paid for what they used.

use base::sync::lock;
use daemon_config::audit::AuditConfig;
use record::Record;
use rpc::proto::Throttle;
use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Mutex,
    time::{Duration, Instant},
};

const DAY: Duration = Duration::from_secs(86_400);
const DEFAULT_LOG_MIB: u64 = 1024;
/// However little room the disk has, a user may have written this much lately.
const MIN_LOG_BYTES: u64 = 1 << 20;
/// A user who is over the budget waits this long for each exec, and is refused a quarter further on.
const DELAY_MS: u32 = 100;
const REFUSED_AT: Duration = Duration::from_secs(86_400 / 4 * 5);

const LARGE_BYTES_PER_SECOND: u64 = 8 << 20;
/// One user's large execs get one part in this many of the daemon's time.
const TIME_SHARE: u32 = 10;
const LARGE_BURST: Duration = Duration::from_secs(8);
/// Large execs are refused when the wait for them would be longer.
const MAX_LARGE_DELAY: Duration = Duration::from_secs(120);
const FULL_DISK_REFUSAL: Duration = Duration::from_secs(600);
const NOTICE_EVERY: Duration = Duration::from_secs(60);

pub const LOG_REFUSAL: &str = "you have used up your daily share of the audit log; try again later";
pub const LARGE_REFUSAL: &str =
    "you have run too many commands with very long arguments; try again later";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    WithinBudget,
    Slowed,
    Refused,
}

struct Account {
    log_paid: Instant,
    large_paid: Instant,
    /// What the user has written since the disk's free space was last looked at.
    unchecked_bytes: u64,
    /// The user is refused until then, for having written more than the disk has left.
    fills_disk_until: Option<Instant>,
    /// The number of records that were only counted, and that no notice reports yet.
    unlogged: u64,
    last_notice: Option<(Instant, Standing)>,
}

impl Account {
    fn log_standing(&self, now: Instant) -> Standing {
        match self.log_paid - now {
            _ if self.fills_disk_until > Some(now) => Standing::Refused,
            debt if debt > REFUSED_AT => Standing::Refused,
            debt if debt > DAY => Standing::Slowed,
            _ => Standing::WithinBudget,
        }
    }

    fn large_delay(&self, now: Instant) -> Duration {
        (self.large_paid - now).saturating_sub(LARGE_BURST)
    }

    fn large_standing(&self, now: Instant) -> Standing {
        match self.large_delay(now) {
            Duration::ZERO => Standing::WithinBudget,
            delay if delay > MAX_LARGE_DELAY => Standing::Refused,
            _ => Standing::Slowed,
        }
    }

    fn standing(&self, now: Instant) -> Standing {
        self.log_standing(now).max(self.large_standing(now))
    }

    fn describe(&self, now: Instant) -> &'static str {
        match (self.log_standing(now), self.large_standing(now)) {
            _ if self.fills_disk_until > Some(now) => "refused: wrote more than the disk has left",
            (Standing::Refused, _) => "refused: over user_mib_per_day",
            (_, Standing::Refused) => "refused: too many very long commands",
            (Standing::Slowed, _) => "slowed: over user_mib_per_day",
            (_, Standing::Slowed) => "slowed: too many very long commands",
            _ => "within the budget again",
        }
    }
}

pub struct Budgets {
    log_bytes_per_day: u64,
    state_dir: PathBuf,
    accounts: Mutex<HashMap<String, Account>>,
}

impl Budgets {
    pub fn new(config: &AuditConfig, state_dir: &Path) -> Self {
        let mib = config.user_mib_per_day.map_or(DEFAULT_LOG_MIB, |mib| mib.0.into());
        Self {
            log_bytes_per_day: mib << 20,
            state_dir: state_dir.into(),
            accounts: Mutex::default(),
        }
    }

    fn free_bytes(&self) -> u64 {
        let disk =
            nix::sys::statvfs::statvfs(&self.state_dir).ok().filter(|disk| disk.blocks() > 0);
        let free = disk.map(|disk| disk.blocks_available() as u128 * disk.fragment_size() as u128);
        free.and_then(|bytes| bytes.try_into().ok()).unwrap_or(u64::MAX)
    }

    fn with_account<T>(&self, user: &str, work: impl FnOnce(&mut Account, Instant) -> T) -> T {
        let (mut accounts, now) = (lock(&self.accounts), Instant::now());
        if let Some(account) = accounts.get_mut(user) {
            return work(account, now);
        }
        let new = Account {
            log_paid: now,
            large_paid: now,
            unchecked_bytes: 0,
            fills_disk_until: None,
            unlogged: 0,
            last_notice: None,
        };
        work(accounts.entry(user.into()).or_insert(new), now)
    }

    pub fn charge_log(&self, user: &str, bytes: usize) {
        let cost = DAY.mul_f64(bytes as f64 / self.log_bytes_per_day as f64);
        // The debt is limited, so that even a huge record is paid for within an hour of a refusal.
        let most = REFUSED_AT + DAY / 24;
        self.with_account(user, |account, now| {
            account.log_paid = (account.log_paid.max(now) + cost).min(now + most);
            account.unchecked_bytes += bytes as u64;
            if account.unchecked_bytes > MIN_LOG_BYTES / 16 {
                account.unchecked_bytes = 0;
                let days = (account.log_paid - now).div_duration_f64(DAY);
                let written = (days * self.log_bytes_per_day as f64) as u64;
                if written > MIN_LOG_BYTES && written > self.free_bytes() {
                    account.fills_disk_until = Some(now + FULL_DISK_REFUSAL);
                }
            }
        });
    }

    /// Charges for large execs with this many bytes, which took the daemon this long.
    pub fn charge_large(&self, user: &str, bytes: usize, took: Duration) {
        let by_size = Duration::from_micros(bytes as u64 * 1_000_000 / LARGE_BYTES_PER_SECOND);
        let cost = by_size.max(took * TIME_SHARE);
        self.with_account(user, |account, now| {
            account.large_paid =
                (account.large_paid.max(now) + cost).min(now + 2 * MAX_LARGE_DELAY);
        });
    }

    pub fn refuses_all(&self, user: &str) -> bool {
        self.with_account(user, |account, now| account.log_standing(now) == Standing::Refused)
    }

    pub fn refuses_large(&self, user: &str) -> bool {
        self.with_account(user, |account, now| account.large_standing(now) == Standing::Refused)
    }

    pub fn count_unlogged(&self, user: &str) {
        self.with_account(user, |account, _| account.unlogged += 1);
    }

    /// What the user's supervisors have to do.
    pub fn throttle(&self, user: &str) -> Throttle {
        self.with_account(user, |account, now| {
            let standing = account.log_standing(now);
            Throttle {
                delay_ms: if standing == Standing::WithinBudget { 0 } else { DELAY_MS },
                large_delay_ms: account.large_delay(now).min(MAX_LARGE_DELAY).as_millis() as u32,
                refusal: if standing == Standing::Refused { LOG_REFUSAL } else { "" }.into(),
            }
        })
    }

    pub fn users_over_budget(&self) -> Vec<String> {
        let (accounts, now) = (lock(&self.accounts), Instant::now());
        let over = accounts.iter().filter(|(_, one)| one.standing(now) != Standing::WithinBudget);
        let mut users = Vec::from_iter(over.map(|(user, _)| user.clone()));
        users.sort();
        users
    }

    /// Returns a record for each user who is over a budget: at once when that gets worse, and
    /// otherwise once a minute. With `is_final`, no count is held back.
    pub fn take_notices(&self, is_final: bool) -> Vec<Record> {
        let (mut accounts, now) = (lock(&self.accounts), Instant::now());
        accounts.retain(|_, one| {
            one.log_paid.max(one.large_paid) > now
                || one.fills_disk_until > Some(now)
                || one.unlogged > 0
        });
        let notice = |(user, account): (&String, &mut Account)| {
            let standing = account.standing(now);
            let is_due = account.last_notice.is_none_or(|(time, noted)| {
                now > time + NOTICE_EVERY || standing > noted || (is_final && account.unlogged > 0)
            });
            if !is_due || (standing == Standing::WithinBudget && account.unlogged == 0) {
                return None;
            }
            account.last_notice = Some((now, standing));
            Some(Record {
                message: Some(account.describe(now).into()),
                count: Some(std::mem::take(&mut account.unlogged)).filter(|count| *count > 0),
                ..Record::now("over_budget", "", user)
            })
        };
        accounts.iter_mut().filter_map(notice).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_is_slowed_and_then_refused_and_no_other_user_is() {
        let budgets =
            Budgets { log_bytes_per_day: 1000, state_dir: "/".into(), accounts: Mutex::default() };
        let step = |bytes| {
            budgets.charge_log("a", bytes);
            let Throttle { delay_ms, refusal, .. } = budgets.throttle("a");
            (delay_ms, refusal, budgets.take_notices(false).len())
        };
        assert_eq!(step(990), (0, String::new(), 0));
        assert_eq!(step(20), (DELAY_MS, String::new(), 1));
        assert_eq!(step(20), (DELAY_MS, String::new(), 0));
        assert_eq!(step(230), (DELAY_MS, LOG_REFUSAL.into(), 1));
        budgets.charge_large("b", 60 << 20, Duration::ZERO);
        assert_eq!(budgets.throttle("b"), Throttle::default());
        budgets.charge_large("b", 1, Duration::from_secs(5));
        assert!(budgets.throttle("b").large_delay_ms > 0 && !budgets.refuses_large("b"));
        budgets.charge_large("b", 1 << 30, Duration::ZERO);
        assert!(budgets.refuses_large("b") && !budgets.refuses_all("b"));
        assert_eq!(budgets.users_over_budget(), ["a", "b"]);
    }
}
