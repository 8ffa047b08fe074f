//! What the wrapper, the daemon and the rules all need to know about an exec.

use super::proto::{Alias, Exec, Variable, variable::Effect};
use host::paths::naming::UNNAMED;

/// What a client puts in `Login.revision`. It goes up whenever the daemon could no longer judge the
/// execs of an earlier supervisor safely.
pub const REVISION: u32 = 3;

impl Alias {
    /// An alias about which no server is asked.
    pub fn new(command: &[u8], args: &[Vec<u8>]) -> Self {
        Self { command: command.into(), args: args.into(), ..Self::default() }
    }

    pub fn for_servers_too(command: &[u8], args: &[Vec<u8>]) -> Self {
        Self { ask_server: true, ..Self::new(command, args) }
    }
}

impl Exec {
    pub fn identity(&self) -> &[u8] {
        if self.identity.is_empty() { &self.command } else { &self.identity }
    }

    /// Marks the command as `unnamed:`. Its path becomes an alias, which can only get it denied.
    pub fn mark_unnamed(&mut self, why: &str) {
        let Self { command, args, aliases, identity, unnamed_because, .. } = self;
        if command.starts_with(b"/") {
            aliases.push(Alias::for_servers_too(command, args));
            command.splice(..0, UNNAMED.bytes());
            (*identity, *unnamed_because) = (Vec::new(), why.into());
        }
    }

    /// Whether the caller has the login user's uid, with whichever group.
    pub fn is_by_login_user(&self) -> bool {
        !self.as_other || !self.run_as_group.is_empty()
    }

    /// The variables that the user set, and that a rule or a server therefore has to permit.
    pub fn variables_to_name(&self) -> impl Iterator<Item = &Variable> {
        self.env.iter().filter(|one| one.by_user && one.effect() != Effect::RedirectsHelpers)
    }

    pub fn sets_variables(&self) -> bool {
        self.variables_to_name().next().is_some()
    }

    /// Whether its `PATH` has a directory that the user controls.
    pub fn has_user_path(&self) -> bool {
        self.env.iter().any(|one| one.by_user && one.name == b"PATH")
    }
}
