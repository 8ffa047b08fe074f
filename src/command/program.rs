//! The command that is judged for an exec, and the executable and arguments that the kernel is
//! expected to run. `resolve.rs` makes one.

use super::{binfmt, lookup::ProgramFile, sudo, target::ResolveError};
use host::{
    paths::{self, FileId},
    programs,
    trust::{self, Basis},
};
use prost::Message;
use rpc::{MAX_EXEC_BYTES, proto::Exec};

#[derive(Default)]
pub struct Program {
    pub exec: Exec,
    /// The exec's path, as the caller wrote it. For a descriptor, it is a path of that file.
    pub given_path: Vec<u8>,
    /// The working directory, which may be renamed while the verdict is awaited.
    pub cwd: Option<FileId>,
    /// The file that `exec.command` names.
    pub command_file: Option<FileId>,
    /// Every file whose code will run: script, interpreter, loader and what that loads. A resolved
    /// program has at least one.
    pub files: Vec<ProgramFile>,
    /// The paths by which a file is opened again after the exec: a script's, by its interpreter.
    pub(super) reopened: Vec<Vec<u8>>,
    /// What a file that a rule names has to be for this command. `examine` sets it.
    pub(super) named: Basis,
    /// Whether the caller is executing its own program again.
    pub is_reexec: bool,
    /// Which of `files` the kernel will make the process's executable, and with what arguments.
    pub(super) executable: usize,
    pub(super) argv: Vec<Vec<u8>>,
    /// The caller's `argv[0]`. For a script, the kernel replaces it.
    pub(super) given_argv0: Vec<u8>,
    /// The path by which the kernel opens the executable.
    pub(super) filename: Vec<u8>,
}

impl Program {
    /// Fails if the command is too large to send to the daemon.
    pub fn check_size(&self) -> Result<(), ResolveError> {
        if self.exec.encoded_len() > MAX_EXEC_BYTES {
            return Err(ResolveError::CannotInspect(format!(
                "with its interpreters it is over the limit of {} MiB",
                MAX_EXEC_BYTES >> 20
            )));
        }
        Ok(())
    }

    /// The name to show in a denial. This is the path that the user called if its name differs from
    /// the file's, as with `psql`, which is a link to `pg_wrapper`.
    pub fn name_for_the_user(&self) -> &[u8] {
        let Exec { command, called, argv0, sudo, .. } = &self.exec;
        let is_another_name = called == argv0 && called != programs::tool_name(command);
        if is_another_name && command.starts_with(b"/") && sudo.is_none() {
            &self.given_path
        } else {
            command
        }
    }

    pub fn is_script(&self) -> bool {
        self.executable > 0
    }

    pub fn executable(&self) -> &ProgramFile {
        &self.files[self.executable]
    }

    /// The scripts and the executable that the kernel itself opens. A loader's target is left out,
    /// since any program can be given a loader's name.
    pub fn executed_files(&self) -> &[ProgramFile] {
        &self.files[..=self.executable]
    }

    pub fn argv(&self) -> &[Vec<u8>] {
        &self.argv
    }

    /// The arguments as the caller passed them.
    pub(super) fn given_argv(&self) -> Vec<Vec<u8>> {
        [&self.given_argv0].into_iter().chain(&self.exec.args).cloned().collect()
    }

    /// The path of the file that the kernel will run. For a script, that is its interpreter.
    pub(super) fn executable_path(&self) -> &[u8] {
        self.executable().apparent_path()
    }

    pub fn is_setuid(&self) -> bool {
        self.executable().is_setuid()
    }

    pub fn is_sudo(&self) -> bool {
        sudo::is_sudo(self.executable_path())
    }

    /// Whether the executable is the system's, so that its name says what it does.
    pub fn is_system_executable(&self) -> bool {
        self.executable().is_on_host && trust::is_system(paths::from_bytes(self.executable_path()))
    }

    /// The command, and then its aliases.
    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        [&self.exec.command[..]]
            .into_iter()
            .chain(self.exec.aliases.iter().map(|alias| &alias.command[..]))
    }

    /// Whether a process with this executable and these arguments is the one that was judged.
    pub fn matches_process(
        &self,
        executable: FileId,
        name: impl Fn() -> Option<Vec<u8>>,
        argv: &[Vec<u8>],
    ) -> bool {
        let expected = self.executable();
        if argv == self.argv || (argv.is_empty() && self.argv == [b""]) {
            // An upgrade may have replaced the file since. The verdict was about its name.
            return (executable == expected.id()
                && (!executable.lacks_inode()
                    || name().is_some_and(|name| name.ends_with(expected.apparent_path()))))
                || (expected.is_on_host && name() == Some(expected.name()));
        }
        binfmt::binfmt_misc_handlers(&expected.head, &self.filename).into_iter().any(
            |(interpreter, keeps_argv0)| {
                let rest = &self.argv[usize::from(!keeps_argv0)..];
                executable.is_at(&interpreter)
                    && argv == [&[interpreter.into(), self.filename.clone()], rest].concat()
            },
        )
    }
}
