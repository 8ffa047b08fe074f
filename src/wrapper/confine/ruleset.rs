//! The Landlock ruleset of a confined command.

use super::{
    descriptors::Descriptors,
    grants::Grants,
    mounts::SCRATCH,
    public_files::{self, Public},
};
use crate::{
    base::error::{Context, Result},
    command::program::Program,
    host::{procfs::Process, root_files::handle_without_links},
    sys::inject::{Arg, Injector},
};
use landlock::{
    ABI, Access, AccessFs, BitFlags, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr,
    RulesetCreated, RulesetCreatedAttr, Scope,
};
use std::{
    os::fd::{AsFd, OwnedFd},
    path::Path,
    sync::LazyLock,
};

const DEVICES: [&str; 6] =
    ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty"];

/// Which of these places the command has to itself, so that all of the place can be granted.
pub struct PrivatePlaces {
    pub proc: bool,
    pub scratch: bool,
}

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
    required().scope(Scope::Signal).is_ok()
}

pub fn apply(
    injector: &mut Injector,
    grants: &Grants,
    program: &Program,
    descriptors: &Descriptors,
    private: PrivatePlaces,
) -> Result<()> {
    let ruleset = build(Process(injector.pid()), grants, program, descriptors, private)?;
    let restrict = |injector: &mut Injector, fd| {
        injector.call(libc::SYS_landlock_restrict_self, &[Arg::int(fd)]).map(drop)
    };
    injector.with_copy_of(ruleset, restrict).context("cannot apply Landlock")
}

fn build(
    process: Process,
    grants: &Grants,
    program: &Program,
    descriptors: &Descriptors,
    private: PrivatePlaces,
) -> Result<OwnedFd> {
    // The rules decide what may be executed. The kernel also demands that it can be read.
    let everything = AccessFs::from_all(ABI::V3) & !AccessFs::Execute;
    let reading = AccessFs::ReadFile | AccessFs::ReadDir;
    let writing = everything & !(AccessFs::MakeChar | AccessFs::MakeBlock);
    let as_device = AccessFs::ReadFile | AccessFs::WriteFile;

    let ruleset = Ruleset::default().handle_access(everything);
    let ruleset = ruleset.and_then(|ruleset| ruleset.scope(Scope::Signal)?.create());
    let mut rules = Rules(ruleset.context("cannot create a Landlock ruleset")?);
    grants.read.iter().for_each(|place| rules.grant(&place.handle, reading));
    grants.write.iter().for_each(|place| rules.grant(&place.handle, writing));
    program.executed_files().iter().for_each(|file| rules.grant(file, AccessFs::ReadFile.into()));
    for (file, mode) in descriptors.with_access_modes() {
        match mode {
            libc::O_RDONLY => rules.grant(file, AccessFs::ReadFile.into()),
            libc::O_WRONLY => rules.grant(file, AccessFs::WriteFile | AccessFs::Truncate),
            libc::O_RDWR => rules.grant(file, as_device),
            _ => {}
        }
    }
    DEVICES.iter().for_each(|device| rules.grant_path(device.as_ref(), as_device));
    for public in public_files::find() {
        match public {
            Public::Whole(path) => rules.grant_path(&path, reading),
            Public::Names(path) => rules.grant_path(&path, AccessFs::ReadDir.into()),
        }
    }
    // The host's /proc has files that only root may read, so only the process's own are granted.
    let proc = if private.proc { "/proc".into() } else { process.path("") };
    let scratch = private.scratch.then(|| (SCRATCH.into(), writing));
    for (path, access) in scratch.into_iter().chain([(proc, reading)]) {
        process.handle_in_root(&path).iter().for_each(|handle| rules.grant(handle, access));
    }
    Option::from(rules.0).ok_or_else(|| error!("this kernel lacks Landlock"))
}

/// A rule that cannot be added grants nothing, which is always safe.
struct Rules(RulesetCreated);

impl Rules {
    fn grant(&mut self, place: impl AsFd, access: BitFlags<AccessFs>) {
        let _ = (&mut self.0).add_rule(PathBeneath::new(place, access));
    }

    fn grant_path(&mut self, path: &Path, access: BitFlags<AccessFs>) {
        handle_without_links(path).iter().for_each(|handle| self.grant(handle, access));
    }
}
