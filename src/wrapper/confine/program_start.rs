//! Loads a program a second time, exactly as it was verified, from inside its confinement.

use super::{
    allowance::Allowance,
    mounts::{self, PrivateMounts},
};
use base::error::{Context, Result};
use command::program::Program;
use host::{
    paths::{self, FileId},
    procfs::{Process, parse},
};
use std::io;
use sys::{
    file::mount_of,
    inject::{Arg, Injector},
};

pub struct ProgramStart {
    executable: FileId,
    mount: u64,
    path: Vec<u8>,
    argv: Vec<Vec<u8>>,
    environment: Vec<Vec<u8>>,
    /// The name that `ps` shows. For a script, it is the script's and not the interpreter's.
    name: Vec<u8>,
}

impl ProgramStart {
    pub fn of(process: Process, program: &Program) -> io::Result<Self> {
        let executable = process.executable_id()?;
        // Some programs choose their tool by the path that they were started with.
        let given = paths::from_bytes(&program.given_path);
        let is_usable = given.is_absolute()
            && !given.starts_with("/proc")
            && !given.starts_with("/dev")
            && executable.is_at(given);
        Ok(Self {
            executable,
            mount: mount_of(&process.path("exe"))?,
            path: if is_usable { program.given_path.clone() } else { process.link("exe")? },
            argv: process.command_line()?,
            environment: parse::strings(&process.read("environ")?),
            name: process.read("comm")?.trim_ascii_end().into(),
        })
    }

    pub fn repeat(
        mut self,
        injector: &mut Injector,
        allowance: &Allowance,
        mounts: Option<PrivateMounts>,
    ) -> Result<()> {
        if mounts.is_some_and(|mounts| mounts.has_scratch) {
            mounts::point_to_scratch(&mut self.environment, allowance);
        }
        injector.exec(&self.path, &self.argv, &self.environment).context("cannot load it again")?;
        let process = Process(injector.pid());
        let is_on_new_mount = mount_of(&process.path("exe")).is_ok_and(|new| new != self.mount);
        if process.executable_id().ok() != Some(self.executable)
            || process.command_line().ok() != Some(self.argv)
            || is_on_new_mount != mounts.is_some()
        {
            bail!("its file was replaced meanwhile");
        }
        if process.read("comm").is_ok_and(|name| name.trim_ascii_end() == self.name) {
            return Ok(());
        }
        let set_name = [Arg::int(libc::PR_SET_NAME), Arg::Text(&self.name)];
        injector.call(libc::SYS_prctl, &set_name).map(drop).context("cannot name it")
    }
}
