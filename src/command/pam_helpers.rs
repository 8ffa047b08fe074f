//! Recognising the programs that PAM starts while sudo or su authenticates a user.
//!
//! Root's configuration chose these, so they need no rule. The user's own command comes from the
//! very same process, so an exec counts only if it looks exactly as PAM makes it, and as no command
//! of the user's can.

use super::{inheritance::Inheritance, variables::split};
use crate::{
    host::{
        pam,
        paths::{PathWalk, basename, from_bytes, is_root},
    },
    programs::{self, Fact},
};

/// An exec that is made as root by a setuid-root program of the host's, as the caller wrote it.
pub struct PrivilegedExec<'a> {
    pub path: &'a [u8],
    pub argv: &'a [Vec<u8>],
    pub environment: &'a [Vec<u8>],
}

impl PrivilegedExec<'_> {
    pub fn is_made_by_pam(&self, parent: &Inheritance) -> bool {
        self.path.starts_with(b"/")
            && self.argv.first().is_some_and(|argv0| argv0 == self.path)
            && (self.is_own_helper() || self.is_named_by_pam_exec())
            && !self.could_be_user_command(parent)
            && PathWalk::new(from_bytes(self.path)).check_only_changeable_by(is_root).is_ok()
    }

    fn variable(&self, wanted: &str) -> Option<&[u8]> {
        let mut entries = self.environment.iter().map(|entry| split(entry));
        entries.find(|(name, _)| *name == wanted.as_bytes()).map(|(_, value)| value)
    }

    fn is_own_helper(&self) -> bool {
        self.environment.is_empty()
            && programs::facts_of_name(basename(self.path)).contains(&Fact::PamHelper)
    }

    /// Whether the service's configuration gives pam_exec this very command line.
    fn is_named_by_pam_exec(&self) -> bool {
        let service = self.variable("PAM_TYPE").and(self.variable("PAM_SERVICE"));
        let Some(Ok(service)) = service.map(str::from_utf8) else { return false };
        pam::stack(service).iter().filter(|line| line.is_for("pam_exec.so")).any(|line| {
            let command = line.arguments.iter().skip_while(|word| !word.starts_with('/'));
            command.map(String::as_bytes).eq(self.argv.iter().map(Vec::as_slice))
        })
    }

    fn could_be_user_command(&self, parent: &Inheritance) -> bool {
        if parent.environment.is_sudo() {
            // sudo gives its command this variable, and a user cannot take it away.
            return self.variable("SUDO_COMMAND").is_some();
        }
        // su can keep the environment as it is. It takes its command from an argument or `SHELL`.
        let name = basename(self.path);
        let mentions_it = |word: &Vec<u8>| word.windows(name.len()).any(|part| part == name);
        parent.user_arguments.iter().any(mentions_it)
            || parent.environment.has_from_user(&[b"SHELL=", self.path].concat())
    }
}
