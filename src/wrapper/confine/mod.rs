//! Applies a rule's `confine` to a program that is stopped before its first instruction.
//!
//! The supervisor makes the process perform the system calls itself. Four mechanisms work together:
//!
//! - Landlock limits the files that it reads and writes, and the processes that it reaches.
//! - Private mounts are read-only outside `write`, since Landlock does not guard modes, owners,
//!   times and attributes. Where no such mounts can be made, the filter refuses those changes.
//! - A seccomp filter permits only known system calls.
//! - Capabilities are dropped, and `no_new_privs` keeps them from coming back.

mod allowance;
mod calls;
mod descriptors;
mod filter;
mod mounts;
mod places;
mod privileges;
mod program_start;
mod public_files;
mod ruleset;

pub use mounts::is_scratch_variable;
pub use ruleset::has_landlock;

use allowance::Allowance;
use base::error::{Context, Result};
use command::program::Program;
use descriptors::Descriptors;
use filter::FilterOptions;
use host::{
    filter::ConfinedCalls,
    paths::FileId,
    procfs::Process,
    programs::{self, Fact},
};
use mounts::{PrivateMounts, SHARED_MEMORY};
use places::{LoginUser, Place, Places};
use privileges::Privileges;
use program_start::ProgramStart;
use rpc::proto::Confinement;
use std::{
    os::fd::RawFd,
    path::{Path, PathBuf},
    sync::{
        LazyLock,
        atomic::{AtomicBool, Ordering},
    },
};
use sys::{credentials::Credentials, inject::Injector, ptrace::Stopped};

/// Confines the commands of one login.
pub struct Confiner {
    pub user: LoginUser,
    /// Whether the whole login is under Landlock, which keeps it from changing its own mounts.
    login_has_landlock: bool,
    confined_calls: ConfinedCalls,
    has_confined: AtomicBool,
}

/// Why a command with `write` may change no modes, owners and times, not even there.
enum Shortfall<'a> {
    NoMounts,
    /// It has the mounts of the command that starts it, on which more is writable.
    WiderMounts,
    Descriptor(RawFd, &'a Path),
}

impl Confiner {
    pub fn new(
        credentials: Credentials,
        home: Option<PathBuf>,
        login_has_landlock: bool,
        confined_calls: ConfinedCalls,
    ) -> Self {
        Self {
            user: LoginUser { credentials, home },
            login_has_landlock,
            confined_calls,
            has_confined: false.into(),
        }
    }

    /// Whether any command of this login has been confined.
    pub fn has_confined(&self) -> bool {
        self.has_confined.load(Ordering::SeqCst)
    }

    pub fn writable_places(&self, confinement: &Confinement) -> Places {
        Places::resolve(&confinement.write, confinement, &self.user)
    }

    /// Adds `confinement` to those that the process has `inherited`. Returns a notice for the user if
    /// the command can do less than its rule says. After an error, the process is in no defined state
    /// and must not run.
    pub fn apply(
        &self,
        stopped: &mut Stopped,
        program: &Program,
        confinement: &Confinement,
        inherited: &[Confinement],
    ) -> Result<Option<String>> {
        let process = Process(stopped.pid);
        check_state(process, inherited.len())?;
        if inherited.contains(confinement) {
            return Ok(None);
        }
        self.has_confined.store(true, Ordering::SeqCst);
        let status = process.status().context("cannot read its ids")?;
        let allowance = Allowance::resolve(confinement, program, &status, &self.user)?;
        let mut rules = ruleset::Rules::start(&allowance)?;
        let descriptors = Descriptors::of(process)?;
        let outermost = inherited.first();
        if outermost.is_none() && allowance.as_other {
            descriptors.check_mounts(process)?;
        }
        let start = ProgramStart::of(process, program).context("cannot read its arguments")?;
        let mut privileges = Privileges::new(status);

        let mut injector = Injector::begin(stopped).context("cannot take control of it")?;
        let mut mounts = None;
        if outermost.is_none() && privileges.gain_right_to_mount(&mut injector)? {
            mounts = PrivateMounts::enter(&mut injector, &allowance, self.login_has_landlock)?;
        }
        let shortfall = match outermost {
            _ if allowance.write.is_empty() => None,
            Some(outer) => {
                let is_covered = |place: &Place| allowance.write.contain(&place.path);
                let is_wider = !self.writable_places(outer).iter().all(is_covered);
                is_wider.then_some(Shortfall::WiderMounts)
            }
            None if mounts.is_none() => Some(Shortfall::NoMounts),
            None => {
                let exposed = descriptors.first_exposed(&mut injector, &allowance);
                exposed.map(|(number, path)| Shortfall::Descriptor(number, path))
            }
        };
        privileges
            .drop_all_but(&mut injector, allowance.capabilities)
            .context("cannot drop privileges")?;

        rules.add(process, &allowance, program, &descriptors, own_places(mounts, inherited))?;
        let ruleset = rules.pass(&mut injector)?;
        let options = FilterOptions {
            pid: process.0,
            sockets: &allowance.sockets,
            may_change_metadata: !allowance.write.is_empty() && shortfall.is_none(),
            // Debian's tcpdump exits unless it can give its open capture file to its own account,
            // and Debian's AppArmor profile for it forbids the mounts that would permit that.
            ignores_owner_changes: programs::has(&program.exec.command, Fact::DropsPrivileges),
            runs_as_another_user: allowance.as_other,
            has_inherited_unix_socket: descriptors.has_unix_socket,
            confined_calls: self.confined_calls,
            signals_are_scoped: ruleset::scopes_signals(),
        };
        filter::apply(&mut injector, &options).context("cannot install its seccomp filter")?;

        // /proc/self/exe would lead back to a writable mount, so the program is loaded again. That also
        // gives it the variables for its scratch directory.
        let needs_new_start = |own: PrivateMounts| options.may_change_metadata || own.has_scratch;
        if privileges.are_borrowed || mounts.is_some_and(needs_new_start) {
            start.repeat(&mut injector, &allowance, mounts)?;
        }
        rules.enforce(&mut injector, ruleset)?;
        injector.finish().context("cannot start it")?;
        Ok(shortfall.and_then(|shortfall| shortfall.notice(&descriptors)))
    }
}

impl Shortfall<'_> {
    fn notice(&self, descriptors: &Descriptors) -> Option<String> {
        let cause = match self {
            Self::NoMounts => "this host does not let it have mounts of its own".into(),
            Self::WiderMounts => "the command that starts it is confined otherwise".into(),
            // Most commands that read such a file change none of these, and their errors may be data.
            Self::Descriptor(..) if !descriptors.errors_go_to_a_terminal() => return None,
            Self::Descriptor(number, path) => format!(
                "it could then change those of {}, its descriptor {number}; use a pipe instead",
                path.display()
            ),
        };
        Some(format!("may change no modes, owners or times, since {cause}"))
    }
}

/// The places that a command has to itself. An outer confinement has limited them already, unless it
/// allows the host's.
fn own_places(mounts: Option<PrivateMounts>, inherited: &[Confinement]) -> PrivateMounts {
    let outer_paths = || inherited.iter().flat_map(|outer| outer.read.iter().chain(&outer.write));
    let is_limited = |dir: &str| {
        let overlaps =
            |path: &String| Path::new(path).starts_with(dir) || Path::new(dir).starts_with(path);
        !inherited.is_empty() && !outer_paths().any(overlaps)
    };
    mounts.unwrap_or(PrivateMounts {
        has_own_proc: is_limited("/proc"),
        has_own_shared_memory: is_limited(SHARED_MEMORY),
        has_scratch: !inherited.is_empty(),
    })
}

/// Fails if paths could mean something else to the process, or if its calls could be faked.
fn check_state(process: Process, inherited_filters: usize) -> Result<()> {
    if !["user", "pid"].into_iter().all(|kind| process.shares_namespace(kind).unwrap_or(false))
        || FileId::at(process.path("root")).ok() != FileId::at("/").ok()
    {
        bail!("it runs in a container or a chroot");
    }
    // A filter of the user's own could report success for a call without making it.
    static OWN: LazyLock<Option<usize>> =
        LazyLock::new(|| Process::current().seccomp_filters().ok());
    let count = process.seccomp_filters().context("cannot count its seccomp filters")?;
    if Some(count) != OWN.map(|own| own + 1 + inherited_filters) {
        bail!("another program has put it under a seccomp filter");
    }
    Ok(())
}
