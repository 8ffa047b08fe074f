//! Recognizes the programs that PAM starts while sudo or su authenticates a user.
//!
//! Root's configuration chose these programs, so they need no rule. The same process also starts
//! the user's command, so an exec counts only if it has exactly the form that PAM gives it, and the
//! user's command could not have that form.

use super::{inheritance::Inheritance, variables::split};
use host::{
    pam,
    paths::{basename, from_bytes},
    programs::{self, Fact},
    trust::{self, Basis},
};

/// The raw arguments of an exec that one of the host's setuid-root programs makes as root.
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
            && trust::check(from_bytes(self.path), &Basis::NAMED_FOR_ROOT).is_ok()
    }

    fn variable(&self, wanted: &str) -> Option<&[u8]> {
        let mut entries = self.environment.iter().map(|entry| split(entry));
        entries.find(|(name, _)| *name == wanted.as_bytes()).map(|(_, value)| value)
    }

    fn is_own_helper(&self) -> bool {
        self.environment.is_empty()
            && programs::facts_of_name(basename(self.path)).contains(&Fact::PamHelper)
            && trust::is_system(from_bytes(self.path))
    }

    /// Whether the service's configuration gives pam_exec exactly this command line.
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
            // sudo always sets this variable for its command, and a user cannot remove it.
            return self.variable("SUDO_COMMAND").is_some();
        }
        // su can keep the environment as it is. It takes its command from an argument or `SHELL`.
        let name = basename(self.path);
        let mentions_it = |word: &Vec<u8>| word.windows(name.len()).any(|part| part == name);
        parent.user_arguments.iter().any(mentions_it)
            || parent.environment.has_from_user(&[b"SHELL=", self.path].concat())
    }
}
