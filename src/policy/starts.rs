//! A rule's `starts` as parsed. `command::inheritance` implements its effect.

use rpc::proto::inherited_delegation;

/// The list is limited, since it is sent with every exec under the command.
pub const MAX_LISTED: usize = 1024;

#[derive(Debug, Clone)]
pub struct Starts {
    pub what: inherited_delegation::Starts,
    /// The globs over program identities, if `starts` is a list.
    pub commands: Vec<String>,
    /// The list as it stands in the file.
    pub written: String,
    /// `starts_as`: globs over the other users to whom the delegation also applies.
    pub also_as: Vec<String>,
}

impl std::fmt::Display for Starts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.what {
            inherited_delegation::Starts::Nothing => f.write_str("nothing"),
            inherited_delegation::Starts::Anything => f.write_str("anything"),
            inherited_delegation::Starts::Listed | inherited_delegation::Starts::Unspecified => {
                f.write_str(&self.written)
            }
        }
    }
}
