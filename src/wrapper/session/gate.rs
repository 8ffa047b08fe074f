//! Keeps a user from passing the gate with a login whose settings they chose.
//!
//! The gate lets every supervised login gain privilege. Under a ForceCommand, the user's shell runs
//! first and can start the wrapper with any flags, which look just like a shim's. So if the gate
//! applies to a user, their logins gain privilege only with the settings of `config.toml`.

use crate::{
    privilege::{Identity, Privilege},
    trusted_files,
};
use base::file;
use config::{
    wrapper::{DEFAULT_PATH, WrapperConfig},
    wrapper_flags::WrapperFlags,
};
use host::{accounts, gate, paths::PathWalk};
use std::path::Path;

/// Whether the gate applies to this user. In doubt, it returns true.
pub fn applies_to(identity: &Identity, privilege: Privilege) -> bool {
    if privilege != Privilege::Setuid || !gate::may_be_on() {
        return false;
    }
    // This reads the default configuration, even if `--config` names another file.
    let config = match file::if_present(DEFAULT_PATH) {
        Some(path) => trusted_files::load(path, privilege, WrapperConfig::parse).ok(),
        None => Some(WrapperConfig::default()),
    };
    let (Some(config), Some(account)) = (config, accounts::by_uid(identity.credentials.uid)) else {
        return true;
    };
    gate::is_supervised(&account, &identity.group_ids(), &config.supervised_groups()) != Some(false)
}

/// The flags that replace a configured file, or the configured daemon.
pub fn replacing_flags(flags: &WrapperFlags, config: &WrapperConfig) -> Vec<&'static str> {
    let resolved = |path: Option<&Path>| path.map(|path| PathWalk::new(path).resolved);
    let replaces = |flag: Option<&Path>, configured_value| {
        flag.is_some() && resolved(flag) != resolved(configured_value)
    };
    let endpoint = config.endpoint();
    let candidates = [
        ("config", replaces(flags.config.as_deref(), Some(Path::new(DEFAULT_PATH)))),
        ("allowlist", replaces(flags.allowlist.as_deref(), config.allowlist.as_deref())),
        ("service-endpoint", flags.service_endpoint.as_ref().is_some_and(|flag| *flag != endpoint)),
    ];
    candidates.into_iter().filter_map(|(name, is_replaced)| is_replaced.then_some(name)).collect()
}
