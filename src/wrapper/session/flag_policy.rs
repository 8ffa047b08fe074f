//! Deciding between a flag and the configuration, where the flag may be a user's.

use super::trusted_files;
use crate::{
    base::{
        error::{Context, Result},
        text::{sanitized, truncated},
    },
    config::wrapper::DEFAULT_PATH,
    host::paths::PathWalk,
    rpc::attribute::MAX_FIELD_BYTES,
    wrapper::privilege::Privilege,
};
use std::{
    cell::RefCell,
    path::{Path, PathBuf},
};

pub struct FlagPolicy {
    pub privilege: Privilege,
    pub by_sshd: bool,
    /// The flags that were let through although they are not known to be harmless.
    pub weakening: RefCell<Vec<&'static str>>,
}

impl FlagPolicy {
    /// In a setuid wrapper a flag must be `harmless` next to the configured value. Next to a mere
    /// default it need not be if sshd passed it, since it then comes from the operator's shim.
    pub fn choose<T>(
        &self,
        name: &'static str,
        flag: Option<T>,
        configured: Option<T>,
        default: T,
        harmless: impl Fn(&T, &T) -> bool,
    ) -> Result<T> {
        let is_free = self.privilege != Privilege::Setuid || (self.by_sshd && configured.is_none());
        match (flag, configured.unwrap_or(default)) {
            (Some(flag), configured_value) if harmless(&flag, &configured_value) => Ok(flag),
            (Some(flag), _) if is_free => {
                self.weakening.borrow_mut().push(name);
                Ok(flag)
            }
            (Some(_), _) => bail!(
                "--{name} would weaken the configuration; root can change that in {DEFAULT_PATH}"
            ),
            (None, configured_value) => Ok(configured_value),
        }
    }

    pub fn choose_file(
        &self,
        name: &'static str,
        flag: Option<&Path>,
        configured: Option<&Path>,
    ) -> Result<Option<PathBuf>> {
        flag.map(|path| trusted_files::check_named(path, self.privilege)).transpose()?;
        let resolved = |path: Option<&Path>| path.map(|path| PathWalk::new(path).resolved);
        let chosen = self.choose(
            name,
            flag.map(Some),
            configured.map(Some),
            None,
            |flag, configured_value| {
                resolved(*flag) == resolved(*configured_value)
                    || (configured_value.is_none()
                        && flag.is_some_and(trusted_files::is_in_config_directory))
            },
        )?;
        // The supervisor reads it again later, from another directory.
        chosen.map(|path| std::path::absolute(path).context(path.display())).transpose()
    }

    /// Rules match on these, so a user who runs the wrapper by hand does not get to supply them.
    pub fn context(
        &self,
        name: &str,
        flag: Option<&String>,
        from_sshd: Option<String>,
    ) -> Option<String> {
        if self.privilege == Privilege::Setuid && !self.by_sshd {
            flag.inspect(|_| {
                tracing::warn!("--{name} is ignored, since sshd did not start this session")
            });
            return None;
        }
        // Each backslash may take four bytes in a packet.
        flag.map(sanitized)
            .or(from_sshd)
            .map(|text| truncated(&text.replace('\\', "?"), MAX_FIELD_BYTES).into())
    }
}
