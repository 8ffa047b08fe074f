//! How the execs of one login are supervised.

use command::wrapper_lists::WrapperLists;
use config::profile::Profile;
use host::{
    filter::{ConfinedCalls, Debuggers},
    procfs::Process,
};
use rpc::proto::Exec;
use sys::credentials::Credentials;

pub struct ExecSettings {
    pub profile: Profile,
    pub smart_allow_lockdown: bool,
    pub verify: bool,
    pub debuggers: Debuggers,
    pub lists: WrapperLists,
    /// The ids that the login began with.
    pub user: Credentials,
    pub home: Option<std::path::PathBuf>,
    /// Whether `trusted_dirs` or `writable_dirs` has put the whole login under Landlock.
    pub has_landlock: bool,
    pub confined_calls: ConfinedCalls,
    /// Whether to keep each running program's arguments, which agent rules match on.
    pub keeps_argv: bool,
    /// This is called for each program that is permitted, before its first instruction.
    pub before_start: ExecObserver,
}

type ExecObserver = Box<dyn Fn(Process, &Exec) + Send + Sync>;
