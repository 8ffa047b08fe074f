//! `[[match]]` blocks: per-user settings. As in sshd, the first matching block to set a key wins.

use super::recording::{Recording, RecordingFailure};
use base::{
    error::{Error, Result},
    values::AbsolutePath,
};
use serde::Deserialize;
use toml::Spanned;

/// The user whose settings are looked up.
#[derive(Debug, Clone, Copy)]
pub struct UserAndGroups<'a> {
    pub name: &'a str,
    /// The account that the name maps to. It is the name itself unless several share one.
    pub account: &'a str,
    pub groups: &'a [String],
}

/// Declares the keys that a block can set. The top level has the default of each but `network`.
macro_rules! per_user_keys {
    ($($key:ident: $kind:ty,)+) => {
        #[derive(Debug, Clone, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct MatchBlock {
            pub user: Option<NameList>,
            pub group: Option<NameList>,
            $(pub $key: Option<$kind>,)+
        }

        /// The settings for one user. A key is `None` if the file does not set it for them.
        #[derive(Debug, Clone, Default)]
        pub struct UserSettings {
            $(pub $key: Option<$kind>,)+
        }

        impl UserSettings {
            /// Takes each key from the first block that matches `user` and sets it, or else from
            /// `self`.
            pub fn overridden_by(self, blocks: &[Spanned<MatchBlock>], user: UserAndGroups) -> Self {
                let blocks = blocks.iter().map(Spanned::get_ref).filter(|block| block.applies_to(user));
                Self { $($key: blocks.clone().find_map(|block| block.$key.clone()).or(self.$key),)+ }
            }
        }
    };
}

per_user_keys! {
    shell: AbsolutePath,
    debuggers: bool,
    recording: Recording,
    recording_failure: RecordingFailure,
    recording_notice: String,
    recording_notice_for_commands: bool,
    writable_dirs: Vec<AbsolutePath>,
    network: bool,
}

impl MatchBlock {
    /// A block with both `user` and `group` applies only if both match.
    fn applies_to(&self, user: UserAndGroups) -> bool {
        let is_user = |names: &NameList| names.has(user.name) || names.has(user.account);
        let is_member = |names: &NameList| user.groups.iter().any(|group| names.has(group));
        self.user.as_ref().is_none_or(is_user) && self.group.as_ref().is_none_or(is_member)
    }
}

/// One name, or a list of them.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "OneOrManyNames")]
pub struct NameList(pub Vec<String>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a name in quotes, or a list of names")]
enum OneOrManyNames {
    One(String),
    List(Vec<String>),
}

impl TryFrom<OneOrManyNames> for NameList {
    type Error = Error;

    fn try_from(written: OneOrManyNames) -> Result<Self> {
        let names = match written {
            OneOrManyNames::One(name) => vec![name],
            OneOrManyNames::List(names) => names,
        };
        if names.is_empty() {
            bail!("an empty list would never match");
        }
        for name in &names {
            if name.trim().is_empty() || name.contains([',', '*', '?']) || name.starts_with('!') {
                bail!("`{name}` is not one plain name; for several, write a list: [\"a\", \"b\"]");
            }
        }
        Ok(Self(names.iter().map(|name| name.trim().into()).collect()))
    }
}

impl NameList {
    fn has(&self, name: &str) -> bool {
        self.0.iter().any(|listed| listed == name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wrapper::WrapperConfig;

    #[test]
    fn the_first_block_that_fits_sets_each_key() {
        let config = WrapperConfig::parse(
            "shell = '/bin/top'
            [[match]]\nuser = ['a', 'shared']\ndebuggers = false
            [[match]]\nuser = 'b'\ngroup = 'ops'\nshell = '/bin/both'
            [[match]]\ngroup = ['dev', 'ops']\nshell = '/bin/group'\ndebuggers = true",
        )
        .unwrap();
        for (name, account, group, shell, debuggers) in [
            ("a", "a", "dev", "/bin/group", Some(false)),
            ("b", "b", "ops", "/bin/both", Some(true)),
            ("b", "b", "dev", "/bin/group", Some(true)),
            ("b", "b", "other", "/bin/top", None),
            ("mapped", "shared", "other", "/bin/top", Some(false)),
        ] {
            let found =
                config.settings_for(UserAndGroups { name, account, groups: &[group.into()] });
            assert_eq!(found.shell.unwrap().to_str(), Some(shell), "{name} in {group}");
            assert_eq!(found.debuggers, debuggers, "{name} in {group}");
        }
    }

    #[test]
    fn a_block_that_would_be_misread_is_refused_with_its_line() {
        for (block, line, cause) in [
            ("shell = '/bin/sh'", 2, "needs `user` or `group`"),
            ("user = []", 3, "empty list"),
            ("user = 'a,b'", 3, "write a list"),
            ("group = 7", 3, "a name in quotes"),
            ("user = 'a'\nshel = '/bin/sh'", 4, "unknown field `shel`"),
            ("user = 'a'\nshell = 'zsh'", 4, "not an absolute path"),
        ] {
            let error = WrapperConfig::parse(&format!("\n[[match]]\n{block}")).unwrap_err();
            assert!(error.line == Some(line) && error.message.contains(cause), "{block}: {error}");
        }
    }
}
