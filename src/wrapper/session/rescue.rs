//! A fault in the configuration refuses every login but a rescue user's, who is there to mend it.

use super::{settings, trusted_files, user_config::UserConfig};
use crate::{
    base::{
        error::{Error, Result},
        file,
    },
    config::{
        allowlist,
        wrapper::{DEFAULT_PATH, Profile, WrapperConfig},
        wrapper_flags::WrapperFlags,
    },
    host::{accounts, root_files::RootPath},
    wrapper::privilege::{Identity, Privilege},
};
use std::path::Path;

/// The text of the default configuration, as it was when a login last read it without a fault.
const LAST_GOOD: &str = "/var/lib/session-wrapper/last-good-config.toml";
const MAX_FAULTY_LINES: usize = 200;

pub fn load_config(
    flags: &WrapperFlags,
    privilege: Privilege,
    identity: &Identity,
) -> Result<(WrapperConfig, UserConfig)> {
    let path = Path::new(DEFAULT_PATH);
    let mut config = if flags.config.is_none() && file::is_present(path) {
        load_default(path, privilege, &identity.name)?
    } else {
        settings::load_config(flags, privilege)?
    };
    let mut configured = UserConfig::new(&config, identity)?;
    if configured.is_rescue_user {
        drop_faulty_keys(&mut config, &mut configured, privilege);
    }
    Ok((config, configured))
}

fn load_default(path: &Path, privilege: Privilege, user: &str) -> Result<WrapperConfig> {
    let text = trusted_files::read(path, privilege);
    let fault = match text.as_deref().map(|text| (text, WrapperConfig::parse(text))) {
        Ok((text, Ok(config))) => {
            if privilege != Privilege::None {
                remember(text, &config);
            }
            return Ok(config);
        }
        Ok((_, Err(fault))) => trusted_files::hide_if_unreadable(fault.in_file(path), path),
        Err(fault) => fault.clone(),
    };
    let rest = text.ok().and_then(|text| without_faulty_lines(&text));
    let last_good = trusted_files::load(Path::new(LAST_GOOD), privilege, WrapperConfig::parse).ok();
    // The file's own word counts, unless the fault has taken that word with it.
    let mut lists = rest.iter().chain(&last_good).map(|config| &config.rescue_users);
    let rescue_users = lists.find(|users| !users.is_empty()).cloned().unwrap_or_default();
    let (mut config, what) = match (last_good, rest) {
        _ if !rescue_users.iter().any(|name| name == user) => return Err(fault),
        (Some(config), _) => (config, "the last good configuration"),
        (None, Some(config)) => (config, "the rest of the file"),
        (None, None) => return Err(fault),
    };
    tracing::warn!("{fault}; as a rescue user, you are let in under {what}");
    config.rescue_users = rescue_users;
    Ok(config)
}

/// A copy that cannot be made is no reason to refuse a login.
fn remember(text: &str, config: &WrapperConfig) {
    let copy = RootPath::fixed(LAST_GOOD);
    if config.rescue_users.is_empty() {
        let _ = copy.remove();
    } else if !copy.read().is_ok_and(|kept| kept == text.as_bytes()) {
        let _ = copy.write_atomically(text.as_bytes(), 0o600);
    }
}

fn without_faulty_lines(text: &str) -> Option<WrapperConfig> {
    let mut lines: Vec<&str> = text.lines().collect();
    for _ in 0..MAX_FAULTY_LINES {
        let line = match WrapperConfig::parse(&lines.join("\n")) {
            Ok(config) => return Some(config),
            Err(fault) => fault.line?,
        };
        // A bracket that is left open shows only further down.
        *lines.iter_mut().take(line).rfind(|line| !line.is_empty())? = "";
    }
    None
}

/// Keys that read well, but would stop the login.
fn drop_faulty_keys(config: &mut WrapperConfig, configured: &mut UserConfig, privilege: Privilege) {
    let outln = |key: &str, fault: Error| {
        tracing::warn!("{fault}; as a rescue user, you are let in without `{key}`")
    };
    if let Some(shell) = configured.personal.shell.take_if(|shell| !shell.is_file()) {
        outln("shell", error!("{} does not exist", shell.display()));
    }
    if let Some(Err(fault)) = config.service_user.as_deref().map(accounts::existing) {
        outln("service_user", fault);
        config.service_user = None;
    }
    if let Some(path) = &config.allowlist
        && let Err(fault) = trusted_files::load(path, privilege, allowlist::parse)
    {
        outln("allowlist", fault);
        config.allowlist = None;
    }
    if configured.profile == Some(Profile::Prompt) && config.verify == Some(false) {
        outln("verify", error!("the prompt profile needs verify = true"));
        config.verify = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lines_around_a_fault_still_count() {
        let good = "rescue_users = [\n  'ann',\n]\nprivilege_level = 7\n";
        for text in [
            format!("fail_polcy = 'open'\n{good}"),
            format!("shell = '/bin/sh\n{good}"),
            format!("{good}[profle]\nmode = 'audit'\n"),
            format!("{good}[profile]\ndeny_binaries = ['/bin/nc'\n\n[agent]\n"),
            format!("{good}privilege_level = 8\n[[match]]\nshell = '/bin/sh'\n"),
        ] {
            assert!(WrapperConfig::parse(&text).is_err(), "{text}");
            let rest = without_faulty_lines(&text).expect(&text);
            assert_eq!(rest.rescue_users, ["ann"], "{text}");
            assert_eq!(rest.privilege_level.map(|level| level.0), Some(7), "{text}");
        }
    }
}
