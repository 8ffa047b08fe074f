//! The Landlock ruleset of a confined command.

use super::{
    allowance::Allowance,
    descriptors::Descriptors,
    mounts::{PrivateMounts, SCRATCH, SHARED_MEMORY},
    public_files::{self, Public, if_reachable},
};
use base::error::{Context, Result};
use command::program::Program;
use host::{procfs::Process, root_files::handle_without_links};
use landlock::{
    ABI, Access, AccessFs, AddRuleError, AddRulesError, BitFlags, CompatLevel, Compatible,
    PathBeneath, Ruleset, RulesetAttr, RulesetCreated, RulesetCreatedAttr, RulesetError, Scope,
    make_bitflags,
};
use std::{
    os::fd::{AsFd, OwnedFd, RawFd},
    path::{Path, PathBuf},
    sync::{Arc, LazyLock},
    thread::JoinHandle,
};
use sys::{
    descriptor::add_landlock_rule,
    inject::{Arg, Injector},
};

const DEVICES: [&str; 6] =
    ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty"];

fn required() -> Ruleset {
    Ruleset::default().set_compatibility(CompatLevel::HardRequirement)
}

pub fn has_landlock() -> bool {
    static HAS: LazyLock<bool> =
        LazyLock::new(|| required().handle_access(AccessFs::ReadFile).is_ok());
    *HAS
}

/// Whether Landlock keeps signals inside the confinement, as it does since Linux 6.12.
pub fn scopes_signals() -> bool {
    static DOES: LazyLock<bool> = LazyLock::new(|| required().scope(Scope::Signal).is_ok());
    *DOES
}

/// The rules decide what may be executed. The kernel also demands that it can be read.
fn handled() -> BitFlags<AccessFs> {
    AccessFs::from_all(ABI::V3) & !AccessFs::Execute
}

const READING: BitFlags<AccessFs> = make_bitflags!(AccessFs::{ReadFile | ReadDir});
const AS_DEVICE: BitFlags<AccessFs> = make_bitflags!(AccessFs::{ReadFile | WriteFile});

/// A ruleset that is being filled. Examining /etc is the slowest part of confining, so a thread does
/// that while all the rest is done.
pub struct Rules {
    ruleset: RulesetCreated,
    descriptor: Arc<OwnedFd>,
    adding_public_files: JoinHandle<Result<()>>,
}

impl Rules {
    pub fn start(allowance: &Allowance) -> Result<Self> {
        let ruleset = Ruleset::default().handle_access(handled());
        let ruleset = ruleset.and_then(|ruleset| ruleset.scope(Scope::Signal)?.create());
        let ruleset = ruleset.context("cannot create a Landlock ruleset")?;
        let copy = ruleset.try_clone().context("cannot create a Landlock ruleset")?;
        let descriptor = Arc::new(Option::from(copy).ok_or(error!("this kernel lacks Landlock"))?);
        let allowed = allowance.read.iter().chain(allowance.write.iter());
        let allowed = Vec::from_iter(allowed.map(|place| place.path.clone()));
        let (shared, as_other) = (Arc::clone(&descriptor), allowance.as_other);
        let thread = std::thread::Builder::new().name("landlock".into());
        let thread = thread.spawn(move || add_public_files(&shared, as_other, &allowed));
        let adding_public_files = thread.context("cannot start a thread")?;
        Ok(Self { ruleset, descriptor, adding_public_files })
    }

    /// Adds what is particular to this command.
    pub fn add(
        &mut self,
        process: Process,
        allowance: &Allowance,
        program: &Program,
        descriptors: &Descriptors,
        own: PrivateMounts,
    ) -> Result<()> {
        let writing = handled() & !(AccessFs::MakeChar | AccessFs::MakeBlock);
        allowance.read.iter().try_for_each(|place| self.allow(&place.handle, READING))?;
        for place in allowance.list.iter().filter(|place| place.path.is_dir()) {
            self.allow(&place.handle, AccessFs::ReadDir.into())?;
        }
        allowance.write.iter().try_for_each(|place| self.allow(&place.handle, writing))?;
        for file in program.executed_files() {
            self.allow(file, AccessFs::ReadFile.into())?;
        }
        for (file, mode) in descriptors.with_access_modes() {
            match mode {
                libc::O_RDONLY => self.allow(file, AccessFs::ReadFile.into())?,
                libc::O_WRONLY => self.allow(file, AccessFs::WriteFile | AccessFs::Truncate)?,
                libc::O_RDWR => self.allow(file, AS_DEVICE | AccessFs::Truncate)?,
                _ => {}
            }
        }
        // The host's /proc has files that only root may read, so only the process's own are allowed.
        let proc = if own.has_own_proc { "/proc".into() } else { process.path("") };
        let scratch = own.has_scratch.then(|| (SCRATCH.into(), writing));
        let shared_memory = own.has_own_shared_memory.then(|| (SHARED_MEMORY.into(), writing));
        for (path, access) in [(proc, READING)].into_iter().chain(scratch).chain(shared_memory) {
            let handle = if_reachable(&path, process.handle_in_root(&path))?;
            handle.iter().try_for_each(|handle| self.allow(handle, access))?;
        }
        Ok(())
    }

    fn allow(&mut self, place: impl AsFd, access: BitFlags<AccessFs>) -> Result<()> {
        match (&mut self.ruleset).add_rule(PathBeneath::new(place, access)) {
            // Landlock neither takes nor needs a rule for a file that is only in memory.
            Err(RulesetError::AddRules(AddRulesError::Fs(AddRuleError::AddRuleCall {
                source,
                ..
            }))) if source.raw_os_error() == Some(libc::EBADFD) => Ok(()),
            added => added.map(drop).context("cannot add a Landlock rule"),
        }
    }

    /// Gives the process the ruleset, which its filter may forbid later, and returns its number there.
    pub fn pass(&self, injector: &mut Injector) -> Result<RawFd> {
        injector.pass(&self.descriptor).context("cannot pass it a Landlock ruleset")
    }

    pub fn enforce(self, injector: &mut Injector, passed: RawFd) -> Result<()> {
        self.adding_public_files.join().map_err(|_| error!("cannot examine /etc"))??;
        let mut call = |number| injector.call(number, &[Arg::int(passed)]).map(drop);
        let enforced = call(libc::SYS_landlock_restrict_self).and_then(|()| call(libc::SYS_close));
        enforced.context("cannot apply Landlock")
    }
}

fn add_public_files(ruleset: &OwnedFd, as_other: bool, allowed: &[PathBuf]) -> Result<()> {
    let add = |path: &Path, access: BitFlags<AccessFs>| {
        let Some(handle) = if_reachable(path, handle_without_links(path))? else { return Ok(()) };
        add_landlock_rule(ruleset, handle, access.bits())
            .context(format_args!("cannot allow {}", path.display()))
    };
    DEVICES.iter().try_for_each(|device| add(device.as_ref(), AS_DEVICE))?;
    public_files::find(as_other, allowed)?.iter().try_for_each(|public| match public {
        Public::File(path) => add(path, AccessFs::ReadFile.into()),
        Public::Directory(path) => add(path, READING),
        Public::Names(path) => add(path, AccessFs::ReadDir.into()),
    })
}
