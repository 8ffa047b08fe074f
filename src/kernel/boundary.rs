//! Keeps the firewall's rules in step with `network = false`, and counts what they refuse.

use super::{
    firewall::{Accounts, Firewall},
    offline_accounts::{self, SubordinateUids},
    relaying_protocols,
};
use base::error::{Context, Result};
use config::wrapper::WrapperConfig;
use host::{accounts, registry::Registry, root_files::RootPath};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    fs::{self, File},
};

/// Has an empty file for each uid, so that a boot with a broken configuration or without the
/// directory service gives no account its network back.
const REMEMBERED: &str = "/var/lib/session-wrapper/offline-accounts.v1";
/// Each costs every packet that the host sends a comparison or two.
const MAX_ACCOUNTS: usize = 1000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct OfflineAccount {
    pub account: String,
    pub in_force: bool,
    pub refused_packets: u64,
    /// The kernel's count when it was last read.
    #[serde(skip)]
    counted: u64,
    #[serde(skip)]
    logged: u64,
}

impl OfflineAccount {
    pub fn not_in_force(account: String) -> Self {
        Self { account, ..Self::default() }
    }
}

pub struct Boundary {
    firewall: Firewall,
    accounts: BTreeMap<u32, OfflineAccount>,
    /// What the kernel has, or `None` if an earlier process may have left rules there.
    applied: Option<Accounts>,
    _exclusive: File,
}

pub fn remembered() -> Vec<u32> {
    let entries = fs::read_dir(REMEMBERED).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

fn file_of(uid: u32) -> RootPath {
    RootPath::fixed(REMEMBERED).entry(&uid.to_string())
}

/// Whether any account has, or may still have, a boundary.
pub fn is_needed(config: Option<&WrapperConfig>) -> bool {
    config.is_some_and(|config| config.blocks_without_network().next().is_some())
        || !remembered().is_empty()
}

impl Boundary {
    pub fn open() -> Result<Self> {
        RootPath::fixed(REMEMBERED).make_directory(0o700)?;
        let exclusive = File::open(REMEMBERED).context(REMEMBERED)?;
        exclusive.try_lock().map_err(|_| error!("another `sessionctl kernel run` is running"))?;
        let firewall = Firewall::open().context("this kernel has no nftables")?;
        let applied = remembered().is_empty().then(Accounts::new);
        let mut boundary =
            Self { firewall, accounts: BTreeMap::new(), applied, _exclusive: exclusive };
        remembered().into_iter().try_for_each(|uid| boundary.add(uid))?;
        Ok(boundary)
    }

    /// It takes effect with the next [`Self::apply`].
    pub fn add(&mut self, uid: u32) -> Result<()> {
        if self.accounts.contains_key(&uid) {
            return Ok(());
        }
        if uid == 0 || self.accounts.len() >= MAX_ACCOUNTS {
            bail!("`network = false` cannot apply to root, or to over {MAX_ACCOUNTS} accounts");
        }
        if let Err(error) = file_of(uid).write("") {
            tracing::warn!("{}: {error}", file_of(uid).display());
        }
        self.accounts.insert(uid, OfflineAccount::not_in_force(accounts::name_of(uid)));
        Ok(())
    }

    /// Adds the accounts that `config` lists and, if `may_release`, drops those that it lets go. An
    /// open login keeps its groups, and so its boundary. Returns whether any is only kept.
    pub fn follow(&mut self, config: &WrapperConfig, may_release: bool) -> Result<bool> {
        let (listed, logins) = (offline_accounts::listed(config), Registry::system().all());
        self.accounts.retain(|uid, one| {
            one.account = accounts::by_uid(*uid).map_or(one.account.clone(), |user| user.name);
            !may_release
                || listed.contains_key(uid)
                || logins.iter().any(|login| login.uid == *uid)
                || !offline_accounts::has_network(config, *uid)
        });
        let added = Vec::from_iter(listed.keys().map(|uid| self.add(*uid)));
        added.into_iter().collect::<Result<()>>().map(|()| self.accounts.len() > listed.len())
    }

    pub fn apply(&mut self) -> Result<()> {
        let further = SubordinateUids::read()?;
        let with_further =
            |(uid, one): (&u32, &OfflineAccount)| (*uid, further.of(&one.account, *uid));
        let wanted = Accounts::from_iter(self.accounts.iter().map(with_further));
        let doing = "cannot set the nftables rules, which need Linux 5.13 and CAP_NET_ADMIN";
        if self.applied.as_ref() == Some(&wanted) {
            return if wanted.is_empty() {
                Ok(())
            } else {
                self.firewall.mend(&wanted).context(doing)
            };
        }
        self.count();
        self.firewall.set(&wanted).context(doing)?;
        relaying_protocols::forbid_loading(!wanted.is_empty())?;
        self.accounts.values_mut().for_each(|one| (one.in_force, one.counted) = (true, 0));
        let released = remembered().into_iter().filter(|uid| !wanted.contains_key(uid));
        released.for_each(|uid| drop(file_of(uid).remove()));
        self.applied = Some(wanted);
        Ok(())
    }

    pub fn holds(&self, uid: u32) -> bool {
        self.accounts.get(&uid).is_some_and(|one| one.in_force)
    }

    fn count(&mut self) {
        for (uid, one) in self.accounts.iter_mut().filter(|(_, one)| one.in_force) {
            let now = self.firewall.refused_packets(*uid).unwrap_or(one.counted);
            one.refused_packets += now.saturating_sub(std::mem::replace(&mut one.counted, now));
        }
    }

    pub fn accounts(&mut self) -> Vec<OfflineAccount> {
        self.count();
        self.accounts.values().cloned().collect()
    }

    /// Calls `log` for each account with newly refused packets, until it returns false.
    pub fn log_refusals(&mut self, log: impl Fn(&str, u64) -> bool) {
        self.count();
        for one in self.accounts.values_mut().filter(|one| one.refused_packets > one.logged) {
            if !log(&one.account, one.refused_packets - one.logged) {
                return;
            }
            one.logged = one.refused_packets;
        }
    }
}
