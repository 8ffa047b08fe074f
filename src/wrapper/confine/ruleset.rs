//! The Landlock ruleset of a confined command.

use super::{
    descriptors::Descriptors,
    grants::Grants,
    mounts::{PrivateMounts, SCRATCH, SHARED_MEMORY},
    public_files::{self, Public, if_reachable},
};
use crate::{
    base::error::{Context, Result},
    command::program::Program,
    host::{procfs::Process, root_files::handle_without_links},
    sys::inject::{Arg, Injector},
};
use landlock::{
    ABI, Access, AccessFs, AddRuleError, AddRulesError, BitFlags, CompatLevel, Compatible,
    PathBeneath, Ruleset, RulesetAttr, RulesetCreated, RulesetCreatedAttr, RulesetError, Scope,
    make_bitflags,
};
use std::{
    os::fd::{AsFd, OwnedFd},
    path::{Path, PathBuf},
    sync::LazyLock,
    thread::JoinHandle,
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
    pub fn start_building(grants: &Grants) -> Result<Self> {
        let (mut whole, mut examined) = (Vec::new(), Vec::new());
        // The login user has no more rights in a confinement than outside it.
        let places = if grants.as_other { &mut examined } else { &mut whole };
        places.extend(public_files::configuration().filter(|place| !grants.permits_reading(place)));
        let builder = std::thread::Builder::new().name("landlock".into());
        let thread = builder.spawn(|| common_rules(whole, examined));
        thread.map(Self).context("cannot start a thread")
    }
}

fn common_rules(whole: Vec<PathBuf>, examined: Vec<PathBuf>) -> Result<Rules> {
    let ruleset = Ruleset::default().handle_access(handled());
    let ruleset = ruleset.and_then(|ruleset| ruleset.scope(Scope::Signal)?.create());
    let mut rules = Rules(ruleset.context("cannot create a Landlock ruleset")?);
    for device in DEVICES {
        rules.grant_path(device.as_ref(), AS_DEVICE)?;
    }
    for place in public_files::software().chain(whole) {
        rules.grant_path(&place, READING)?;
    }
    for public in public_files::find_in(&examined)? {
        match public {
            Public::Whole(path) => rules.grant_path(&path, READING)?,
            Public::Names(path) => rules.grant_path(&path, AccessFs::ReadDir.into())?,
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
    own: PrivateMounts,
) -> Result<()> {
    let mut rules = common.0.join().map_err(|_| error!("cannot create a Landlock ruleset"))??;
    let writing = handled() & !(AccessFs::MakeChar | AccessFs::MakeBlock);
    grants.read.iter().try_for_each(|place| rules.grant(&place.handle, READING))?;
    grants.write.iter().try_for_each(|place| rules.grant(&place.handle, writing))?;
    for file in program.executed_files() {
        rules.grant(file, AccessFs::ReadFile.into())?;
    }
    for (file, mode) in descriptors.with_access_modes() {
        match mode {
            libc::O_RDONLY => rules.grant(file, AccessFs::ReadFile.into())?,
            libc::O_WRONLY => rules.grant(file, AccessFs::WriteFile | AccessFs::Truncate)?,
            libc::O_RDWR => rules.grant(file, AS_DEVICE | AccessFs::Truncate)?,
            _ => {}
        }
    }
    // The host's /proc has files that only root may read, so only the process's own are granted.
    let process = Process(injector.pid());
    let proc = if own.has_own_proc { "/proc".into() } else { process.path("") };
    let scratch = own.has_scratch.then(|| (SCRATCH.into(), writing));
    let shared_memory = own.has_own_shared_memory.then(|| (SHARED_MEMORY.into(), writing));
    for (path, access) in [(proc, READING)].into_iter().chain(scratch).chain(shared_memory) {
        let handle = if_reachable(&path, process.handle_in_root(&path))?;
        handle.iter().try_for_each(|handle| rules.grant(handle, access))?;
    }
    let Some(ruleset) = Option::<OwnedFd>::from(rules.0) else {
        bail!("this kernel lacks Landlock")
    };
    let passed = injector.pass(ruleset);
    let restrict = |fd| injector.call(libc::SYS_landlock_restrict_self, &[Arg::int(fd)]);
    passed.and_then(restrict).map(drop).context("cannot apply Landlock")
}

struct Rules(RulesetCreated);

impl Rules {
    fn grant(&mut self, place: impl AsFd, access: BitFlags<AccessFs>) -> Result<()> {
        match (&mut self.0).add_rule(PathBeneath::new(place, access)) {
            // Landlock neither takes nor needs a rule for a file that is only in memory.
            Err(RulesetError::AddRules(AddRulesError::Fs(AddRuleError::AddRuleCall {
                source,
                ..
            }))) if source.raw_os_error() == Some(libc::EBADFD) => Ok(()),
            added => added.map(drop).context("cannot add a Landlock rule"),
        }
    }

    fn grant_path(&mut self, path: &Path, access: BitFlags<AccessFs>) -> Result<()> {
        let handle = if_reachable(path, handle_without_links(path))?;
        handle.iter().try_for_each(|handle| self.grant(handle, access))
    }
}
