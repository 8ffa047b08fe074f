//! Applies a rule's `confine` to a program that is stopped before its first instruction.
//!
//! The supervisor makes the process perform the system calls itself. Four mechanisms work together:
//!
//! - Landlock limits the files that it reads and writes, and the processes that it reaches.
//! - Private mounts are read-only outside `write`, since Landlock does not guard modes, owners,
//!   times and attributes. Where no such mounts can be made, the filter refuses those changes.
//! - A seccomp filter permits only known system calls.
//! - Capabilities are dropped, and `no_new_privs` keeps them from coming back.

mod calls;
mod descriptors;
mod filter;
mod grants;
mod mounts;
mod output_copies;
mod privileges;
mod program_start;
mod public_files;
mod ruleset;

pub use mounts::is_scratch_variable;
pub use ruleset::has_landlock;

use crate::{
    base::error::{Context, Result},
    command::program::Program,
    host::{paths::FileId, procfs::Process},
    programs::{self, Fact},
    rpc::proto::Confinement,
    sys::{credentials::Credentials, inject::Injector, ptrace::Stopped},
};
use descriptors::Descriptors;
use filter::FilterOptions;
use grants::Grants;
use mounts::PrivateMounts;
use output_copies::OutputCopies;
use privileges::Privileges;
use program_start::ProgramStart;
use std::path::PathBuf;

/// Confines the commands of one login.
pub struct Confiner {
    user: Credentials,
    home: Option<PathBuf>,
    /// Whether the whole login is under Landlock, which keeps it from changing its own mounts.
    login_has_landlock: bool,
    pub output_copies: OutputCopies,
}

impl Confiner {
    pub fn new(user: Credentials, home: Option<PathBuf>, login_has_landlock: bool) -> Self {
        Self { output_copies: OutputCopies::new(user.clone()), user, home, login_has_landlock }
    }

    /// Adds `confinement` to those that the process has `inherited`. After an error, the process
    /// is in no defined state and must not run.
    pub fn apply(
        &self,
        stopped: &mut Stopped,
        program: &Program,
        confinement: &Confinement,
        inherited: &[Confinement],
    ) -> Result<()> {
        let process = Process(stopped.pid);
        check_state(process, inherited.len())?;
        if inherited.contains(confinement) {
            return Ok(());
        }
        let common_rules = ruleset::CommonRules::start_building()?;
        let grants = Grants::resolve(confinement, program, &self.user, self.home.as_deref())?;
        let descriptors = Descriptors::of(process)?;
        let is_nested = !inherited.is_empty();
        if !is_nested {
            descriptors.check_mounts(process)?;
        }
        let start = ProgramStart::of(process, program).context("cannot read its arguments")?;
        let mut privileges = Privileges::of(process).context("cannot read its ids")?;

        let mut injector = Injector::begin(stopped).context("cannot take control of it")?;
        let mut mounts = None;
        if !is_nested && privileges.gain_right_to_mount(&mut injector)? {
            mounts = PrivateMounts::enter(&mut injector, &grants, self.login_has_landlock)?;
        }
        let may_change_metadata = mounts.is_some()
            && !grants.write.is_empty()
            && descriptors.move_to_new_mounts(&mut injector, &grants, &self.output_copies).is_ok();
        privileges
            .drop_all_but(&mut injector, grants.capabilities)
            .context("cannot drop privileges")?;

        // In a nested confinement, the outer one has limited both places already.
        let outer_paths =
            || inherited.iter().flat_map(|outer| outer.read.iter().chain(&outer.write));
        let outer_has_proc = outer_paths().any(|path| path == "/" || path.starts_with("/proc"));
        let view = ruleset::PrivatePlaces {
            proc: (is_nested && !outer_has_proc)
                || mounts.is_some_and(|mounts| mounts.has_own_proc),
            scratch: is_nested || mounts.is_some_and(|mounts| mounts.has_scratch),
        };
        ruleset::apply(&mut injector, common_rules, &grants, program, &descriptors, view)?;
        let options = FilterOptions {
            pid: process.0,
            sockets: &grants.sockets,
            may_change_metadata,
            // Debian's tcpdump exits unless it can give its open capture file to its own account,
            // and Debian's AppArmor profile for it forbids the mounts that would permit that.
            ignores_owner_changes: programs::has(&program.exec.command, Fact::DropsPrivileges),
            runs_as_another_user: program.exec.as_other || program.is_setuid(),
            has_inherited_unix_socket: descriptors.has_unix_socket,
            signals_are_scoped: ruleset::scopes_signals(),
        };
        filter::apply(&mut injector, &options).context("cannot install its seccomp filter")?;

        // /proc/self/exe would lead back to a writable mount, so the program is loaded again.
        if mounts.is_some() || privileges.are_borrowed {
            start.repeat(&mut injector, &grants, mounts)?;
        }
        injector.finish().context("cannot start it")
    }
}

/// Fails if paths could mean something else to the process, or if its calls could be faked.
fn check_state(process: Process, inherited_filters: usize) -> Result<()> {
    if !["user", "pid"].into_iter().all(|kind| process.shares_namespace(kind).unwrap_or(false))
        || FileId::at(process.path("root")).ok() != FileId::at("/").ok()
    {
        bail!("it runs in a container or a chroot");
    }
    // A filter of the user's own could report success for a call without making it.
    let count = |of: Process| of.seccomp_filters().context("cannot count its seccomp filters");
    if count(process)? != count(Process::current())? + 1 + inherited_filters {
        bail!("another program has put it under a seccomp filter");
    }
    Ok(())
}
