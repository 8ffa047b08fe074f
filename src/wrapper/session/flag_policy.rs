//! Chooses between a flag and the configuration, given that the flag may come from the user.

use crate::{privilege::Privilege, trusted_files};
use base::{
    error::{Context, Result},
    text::{sanitized, truncated},
};
use config::wrapper::DEFAULT_PATH;
use host::paths::PathWalk;
use rpc::attribute::MAX_FIELD_BYTES;
use std::{
    cell::RefCell,
    path::{Path, PathBuf},
};

pub struct FlagPolicy {
    pub privilege: Privilege,
    pub by_sshd: bool,
    /// The flags that were accepted although they are not known to be harmless.
    pub weakening: RefCell<Vec<&'static str>>,
}

impl FlagPolicy {
    /// Chooses one value. A setuid wrapper accepts a flag only if it equals the configured
    /// value or is `harmless` compared with it, or if the key is unset and sshd passed the flag from
    /// the operator's shim.
    pub fn choose<T: PartialEq>(
        &self,
        name: &'static str,
        flag: Option<T>,
        configured: Option<T>,
        default: T,
        harmless: impl Fn(&T, &T) -> bool,
    ) -> Result<T> {
        let is_free = self.privilege != Privilege::Setuid || (self.by_sshd && configured.is_none());
        match (flag, configured.unwrap_or(default)) {
            (Some(flag), configured_value)
                if flag == configured_value || harmless(&flag, &configured_value) =>
            {
                Ok(flag)
            }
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
        // The path must be absolute, since the supervisor rereads it after changing directory.
        chosen.map(|path| std::path::absolute(path).context(path.display())).transpose()
    }

    /// Chooses the port or the remote address. Rules match on these, so a user who runs the wrapper
    /// by hand cannot supply them.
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
        // Backslashes are replaced, since each may take four bytes in a TACACS+ packet.
        flag.map(sanitized)
            .or(from_sshd)
            .map(|text| truncated(&text.replace('\\', "?"), MAX_FIELD_BYTES).into())
    }
}
