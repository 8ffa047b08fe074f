//! Loads the configuration. An error in it refuses all logins, except those of rescue users.

use super::{settings, user_config::UserConfig};
use crate::{
    privilege::{Identity, Privilege},
    rescue_use, trusted_files,
};
use base::{
    error::{Error, Result},
    file,
};
use config::{
    allowlist,
    profile::Profile,
    wrapper::{DEFAULT_PATH, WrapperConfig},
    wrapper_flags::WrapperFlags,
};
use host::{accounts, root_files::RootPath};
use std::path::Path;

/// A copy of the default configuration from the last login that read it without an error.
const LAST_GOOD: &str = "/var/lib/session-wrapper/last-good-config.toml";

pub fn load_config(
    flags: &WrapperFlags,
    privilege: Privilege,
    identity: &Identity,
) -> Result<(WrapperConfig, UserConfig)> {
    let path = Path::new(DEFAULT_PATH);
    let mut config = if flags.config.is_none() && file::is_present(path) {
        load_default(path, privilege, identity)?
    } else {
        settings::load_config(flags, privilege)?
    };
    let mut user_config = UserConfig::new(&config, identity)?;
    if user_config.is_rescue_user {
        drop_unusable_keys(&mut config, &mut user_config, privilege, &identity.name);
    }
    Ok((config, user_config))
}

fn load_default(path: &Path, privilege: Privilege, identity: &Identity) -> Result<WrapperConfig> {
    let text = trusted_files::read(path, privilege);
    let error = match text.as_deref().map(|text| (text, WrapperConfig::parse(text))) {
        Ok((text, Ok(config))) => {
            if privilege != Privilege::None {
                save_last_good(text, &config);
            }
            return Ok(config);
        }
        Ok((_, Err(error))) => trusted_files::hide_if_unreadable(error.in_file(path), path),
        Err(error) => error.clone(),
    };
    let last_good = trusted_files::load(Path::new(LAST_GOOD), privilege, WrapperConfig::parse).ok();
    let (mut config, what) = match last_good {
        Some(config) => (config, "the last good configuration"),
        None => (WrapperConfig::default(), "the default configuration"),
    };
    // The current file says who is a rescue user, unless that very key cannot be parsed.
    if let Some(names) = text.ok().and_then(|text| rescue_users_in(&text)) {
        config.rescue_users = names;
    }
    if !config.is_rescue_user(&identity.name, &identity.group_ids()) {
        return Err(error);
    }
    tracing::warn!("{error}; as a rescue user, you are let in under {what}");
    rescue_use::note(&identity.name, format!("{error}; let in under {what}"));
    Ok(config)
}

/// Updates the last good copy. Errors are ignored, as they are no reason to refuse a login.
fn save_last_good(text: &str, config: &WrapperConfig) {
    let copy = RootPath::fixed(LAST_GOOD);
    if config.rescue_users.is_empty() {
        let _ = copy.remove();
    } else if !copy.read().is_ok_and(|kept| kept == text.as_bytes()) {
        let _ = copy.write_atomically(text.as_bytes(), 0o600);
    }
}

/// The value of `rescue_users` in a file that has an error elsewhere.
fn rescue_users_in(text: &str) -> Option<Vec<String>> {
    let (table, _errors) = toml::de::DeTable::parse_recoverable(text);
    // The value is parsed again, since recovery can take later lines into a list that is left open.
    let value = text.get(table.get_ref().get("rescue_users")?.span())?;
    Some(WrapperConfig::parse(&format!("rescue_users = {value}")).ok()?.rescue_users)
}

/// Removes the keys that parse correctly, but whose values would make the login fail.
fn drop_unusable_keys(
    config: &mut WrapperConfig,
    user_config: &mut UserConfig,
    privilege: Privilege,
    user: &str,
) {
    let warn_dropped = |key: &str, error: Error| {
        tracing::warn!("{error}; as a rescue user, you are let in without `{key}`");
        rescue_use::note(user, format!("{error}; let in without `{key}`"));
    };
    if let Some(shell) = user_config.user_settings.shell.take_if(|shell| !shell.is_file()) {
        warn_dropped("shell", error!("{} does not exist", shell.display()));
    }
    if let Some(Err(error)) = config.service_user.as_deref().map(accounts::existing) {
        warn_dropped("service_user", error);
        config.service_user = None;
    }
    if let Some(path) = &config.allowlist
        && let Err(error) = trusted_files::load(path, privilege, allowlist::parse)
    {
        warn_dropped("allowlist", error);
        config.allowlist = None;
    }
    if user_config.profile.is_some_and(Profile::needs_ptrace) && config.verify == Some(false) {
        warn_dropped("verify", error!("the prompt profile needs verify = true"));
        config.verify = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rescue_users_is_read_despite_an_error_on_another_line() {
        let good = "rescue_users = [\n  'ann',\n]\nprivilege_level = 7\n";
        for text in [
            format!("fail_polcy = 'open'\n{good}"),
            format!("shell = '/bin/sh\n{good}"),
            format!("{good}[profle]\nmode = 'audit'\n"),
            format!("{good}[profile]\ndeny_binaries = ['/bin/nc'\n\n[agent]\n"),
            format!("{good}privilege_level = 8\n[[match]]\nshell = '/bin/sh'\n"),
        ] {
            assert!(WrapperConfig::parse(&text).is_err(), "{text}");
            assert_eq!(rescue_users_in(&text), Some(vec!["ann".into()]), "{text}");
        }
        assert_eq!(rescue_users_in("rescue_users = ['ann'\nservice_user = 'bob'\n"), None);
    }
}
