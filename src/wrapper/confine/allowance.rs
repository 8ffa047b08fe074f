//! Turns a rule's confinement into the files, capabilities and sockets of one command.

use super::places::{LoginUser, Places};
use base::error::Result;
use caps::Capability::*;
use command::program::Program;
use host::{
    procfs::Status,
    programs::{self, Fact},
};
use rpc::{
    confinement::{SocketFamily, parse_capability},
    proto::Confinement,
};
use std::{fs::Metadata, os::unix::fs::MetadataExt};

pub struct Allowance {
    pub read: Places,
    pub list: Places,
    pub write: Places,
    /// The capabilities that the command keeps, as a bit mask.
    pub capabilities: u64,
    pub sockets: Vec<SocketFamily>,
    /// An editor, a pager or a console needs a directory for its history and temporary files.
    pub needs_scratch: bool,
    /// Whether the command has rights that the login user lacks.
    pub as_other: bool,
    uid: u32,
    login_uid: u32,
}

impl Allowance {
    pub fn resolve(
        confinement: &Confinement,
        program: &Program,
        status: &Status,
        user: &LoginUser,
    ) -> Result<Self> {
        let has = |fact| programs::has(&program.exec.command, fact);
        let mut capabilities = vec![CAP_DAC_READ_SEARCH];
        if !confinement.write.is_empty() {
            capabilities.extend([CAP_DAC_OVERRIDE, CAP_CHOWN, CAP_FOWNER]);
        }
        if has(Fact::DropsPrivileges) && program.is_system_executable() {
            capabilities.extend([CAP_SETUID, CAP_SETGID]);
        }
        for name in &confinement.capabilities {
            capabilities.push(parse_capability(name)?);
        }
        let listed = capabilities.iter().fold(0, |mask, one| mask | one.bitmask());
        Ok(Self {
            read: Places::resolve(&confinement.read, confinement, user),
            list: Places::resolve(&confinement.list, confinement, user),
            write: Places::resolve(&confinement.write, confinement, user),
            capabilities: listed & status.capabilities,
            sockets: confinement.sockets.iter().map(|name| name.parse()).collect::<Result<_>>()?,
            // On Debian, `psql` is a link to a script of another name.
            needs_scratch: has(Fact::Interactive)
                || has(Fact::NeedsScratch)
                || programs::has(&program.exec.called, Fact::Interactive),
            as_other: program.exec.as_other || user.is_exceeded_by(status),
            uid: status.access.uid,
            login_uid: user.credentials.uid,
        })
    }

    pub fn permits_reading(&self, path: &str) -> bool {
        self.read.contain(path) || self.write.contain(path)
    }

    /// Whether an allowed place is `dir` or is inside it.
    pub fn reach_into(&self, dir: &str) -> bool {
        self.read.reach_into(dir) || self.write.reach_into(dir)
    }

    /// Whether the modes of root's files are no limit to the command.
    pub fn is_privileged(&self) -> bool {
        self.uid == 0 || self.capabilities != 0
    }

    /// Whether the command could change the file's mode, owner, times or attributes, although the
    /// login user might not.
    pub fn could_change_more_than_the_user(&self, file: &Metadata) -> bool {
        let only_its_group_writes = file.mode() & 0o022 == 0o020;
        self.as_other
            && file.uid() != self.login_uid
            && (self.is_privileged() || file.uid() == self.uid || only_its_group_writes)
    }
}
