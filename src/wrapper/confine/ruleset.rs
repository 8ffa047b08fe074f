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
    RulesetCreated, RulesetCreatedAttr, Scope, make_bitflags,
};
use std::{
    os::fd::{AsFd, OwnedFd},
    path::Path,
    sync::LazyLock,
    thread::JoinHandle,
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

/// The rules decide what may be executed. The kernel also demands that it can be read.
fn handled() -> BitFlags<AccessFs> {
    AccessFs::from_all(ABI::V3) & !AccessFs::Execute
}

const READING: BitFlags<AccessFs> = make_bitflags!(AccessFs::{ReadFile | ReadDir});
const AS_DEVICE: BitFlags<AccessFs> = make_bitflags!(AccessFs::{ReadFile | WriteFile});

/// A ruleset for what every confined command may use. Examining /etc for it is the slowest part of
/// confining, so a thread builds it while the process gets its mounts.
pub struct CommonRules(JoinHandle<Result<Rules>>);

impl CommonRules {
    pub fn start_building() -> Result<Self> {
        let thread = std::thread::Builder::new().name("landlock".into()).spawn(common_rules);
        thread.map(Self).context("cannot start a thread")
    }
}

fn common_rules() -> Result<Rules> {
    let ruleset = Ruleset::default().handle_access(handled());
    let ruleset = ruleset.and_then(|ruleset| ruleset.scope(Scope::Signal)?.create());
    let mut rules = Rules(ruleset.context("cannot create a Landlock ruleset")?);
    DEVICES.iter().for_each(|device| rules.grant_path(device.as_ref(), AS_DEVICE));
    for public in public_files::find() {
        match public {
            Public::Whole(path) => rules.grant_path(&path, READING),
            Public::Names(path) => rules.grant_path(&path, AccessFs::ReadDir.into()),
        }
    }
    Ok(rules)
}

pub fn apply(
    injector: &mut Injector,
    common: CommonRules,
    grants: &Grants,
    program: &Program,
    descriptors: &Descriptors,
    private: PrivatePlaces,
) -> Result<()> {
    let mut rules = common.0.join().map_err(|_| error!("cannot create a Landlock ruleset"))??;
    let writing = handled() & !(AccessFs::MakeChar | AccessFs::MakeBlock);
    grants.read.iter().for_each(|place| rules.grant(&place.handle, READING));
    grants.write.iter().for_each(|place| rules.grant(&place.handle, writing));
    program.executed_files().iter().for_each(|file| rules.grant(file, AccessFs::ReadFile.into()));
    for (file, mode) in descriptors.with_access_modes() {
        match mode {
            libc::O_RDONLY => rules.grant(file, AccessFs::ReadFile.into()),
            libc::O_WRONLY => rules.grant(file, AccessFs::WriteFile | AccessFs::Truncate),
            libc::O_RDWR => rules.grant(file, AS_DEVICE),
            _ => {}
        }
    }
    // The host's /proc has files that only root may read, so only the process's own are granted.
    let process = Process(injector.pid());
    let proc = if private.proc { "/proc".into() } else { process.path("") };
    let scratch = private.scratch.then(|| (SCRATCH.into(), writing));
    for (path, access) in scratch.into_iter().chain([(proc, READING)]) {
        process.handle_in_root(&path).iter().for_each(|handle| rules.grant(handle, access));
    }
    let Some(ruleset) = Option::<OwnedFd>::from(rules.0) else {
        bail!("this kernel lacks Landlock")
    };
    let restrict = |injector: &mut Injector, fd| {
        injector.call(libc::SYS_landlock_restrict_self, &[Arg::int(fd)]).map(drop)
    };
    injector.with_copy_of(ruleset, restrict).context("cannot apply Landlock")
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
