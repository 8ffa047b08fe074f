//! Follows an exec as the kernel will, from the file that it names to the command that is judged.

use super::{
    binfmt::{self, LoaderTarget},
    caller::Caller,
    coreutils,
    describe::describe,
    lookup::{ProgramFile, locate},
    program::Program,
    reexec::{self, Executable, Reexec},
    target::{ResolveError, Target},
};
use host::{
    paths::{
        self, FileId, PathWalk,
        naming::{self, UNNAMED},
    },
    programs,
};
use nix::errno::Errno;
use rpc::proto::{Alias, Exec};

/// This limit is higher than the kernel's own on nested interpreters.
const MAX_INTERPRETERS: usize = 6;

impl Program {
    /// Goes from `file` through each `#!` line to the executable, and on to the program that the
    /// dynamic loader is told to load. `file` is what `target` leads to, and `running` what the
    /// caller is running now.
    pub fn resolve(
        caller: &Caller,
        file: ProgramFile,
        target: &Target,
        argv: Vec<Vec<u8>>,
        (cwd_path, cwd): (Vec<u8>, Option<FileId>),
        running: Option<&Executable>,
        as_other: bool,
    ) -> Result<Self, ResolveError> {
        let exec = Exec {
            as_other,
            cwd: cwd_path,
            called: paths::basename(&target.path).into(),
            pid: caller.status.process.as_raw() as u32,
            ppid: caller.status.parent.as_raw() as u32,
            run_as: Some(caller.status.effective_uid),
            ..Exec::default()
        };
        let (given_path, filename) = (target.path.clone(), target.filename());
        let mut program = Self { exec, given_path, cwd, filename, ..Self::default() };

        let is_by_descriptor = target.path.is_empty();
        if is_by_descriptor && file.is_on_host {
            program.given_path = path_of_descriptor(&file, argv.first().map_or(&[], Vec::as_slice));
            program.exec.called = paths::basename(&program.given_path).into();
        }
        let mut argv = program.take_argv0(&file, argv);
        if !file.head.starts_with(b"\x7fELF") {
            // An interpreter reopens the file. Only the caller can redirect its own descriptor.
            let path = if is_by_descriptor { file.apparent_path() } else { &program.filename };
            program.reopened.push(path.into());
        }
        program.name_the_command(caller, file, target, &argv, running);
        while let Some(interpreter) = binfmt::shebang(&program.executable().head) {
            argv = program.add_interpreter(caller, interpreter, argv)?;
        }
        if programs::is_loader(program.executable().apparent_path())
            && let Some(loaded) =
                binfmt::loader_target(&argv).map_err(ResolveError::CannotInspect)?
        {
            program.load(caller, loaded)?;
        }
        Ok(Self { argv, ..program })
    }

    /// Saves the caller's `argv[0]`, and returns the arguments as the named file will see them.
    fn take_argv0(&mut self, file: &ProgramFile, mut argv: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
        if argv.is_empty() {
            // The kernel does the same since Linux 5.18.
            argv.push(Vec::new());
        }
        self.given_argv0.clone_from(&argv[0]);
        self.exec.argv0 = naming::called(&argv[0]).into();
        // A script never sees `argv[0]`, only the path by which it was called.
        if binfmt::shebang(&file.head).is_some() {
            argv[0].clone_from(&self.given_path);
            self.exec.argv0.clone_from(&self.exec.called);
        }
        argv
    }

    /// Names the command after `file`, unless the caller is starting its own program again.
    fn name_the_command(
        &mut self,
        caller: &Caller,
        mut file: ProgramFile,
        target: &Target,
        argv: &[Vec<u8>],
        running: Option<&Executable>,
    ) {
        let reexec = running
            .and_then(|running| reexec::recognize(caller, &mut file, running, target, &argv[0]));
        let Some(Reexec { names, former_name }) = reexec else {
            return self.judge_as(file, argv, &target.path);
        };
        (self.is_reexec, self.exec.former_name) = (true, former_name);
        let Some((command, identity)) = names else {
            return self.judge_as(file, argv, &target.path);
        };
        let as_itself = [&[file.apparent_path().into()], &argv[1..]].concat();
        self.judge_as(file, &as_itself, &target.path);
        if !command.is_empty() {
            (self.exec.command, self.exec.identity) = (command, identity);
        }
    }

    /// Makes the interpreter of a `#!` line the executable, and returns the arguments that it gets.
    fn add_interpreter(
        &mut self,
        caller: &Caller,
        line: Vec<Vec<u8>>,
        argv: Vec<Vec<u8>>,
    ) -> Result<Vec<Vec<u8>>, ResolveError> {
        if self.files.len() > MAX_INTERPRETERS {
            return Err(Errno::ELOOP.into());
        }
        let path = &line[0];
        let file = locate(caller, &Target::path(path), true)?;
        // In the user's own mount namespace, the same path can lead to an interpreter of theirs.
        if !(path.starts_with(b"/") && file.id().is_at(paths::from_bytes(path))) {
            self.exec.mark_unnamed("its interpreter is not the host's");
        }
        if binfmt::shebang(&file.head).is_some() {
            self.reopened.push(path.clone());
        }
        let script = std::mem::replace(&mut self.filename, path.clone());
        let argv = Vec::from_iter(line.into_iter().chain([script]).chain(argv.into_iter().skip(1)));
        self.executable = self.files.len();
        self.also_runs(file, &argv);
        Ok(argv)
    }

    fn judge_as(&mut self, file: ProgramFile, argv: &[Vec<u8>], given_path: &[u8]) {
        if coreutils::is_single_binary(&file) && coreutils::names_differ(given_path, &argv[0]) {
            return self.judge_as_either_tool(file, argv, given_path);
        }
        let (own, aliases) = describe(&file, argv);
        let exec = &mut self.exec;
        (exec.command, exec.args, self.command_file) = (own.command, own.args, Some(file.id()));
        exec.aliases.extend(aliases);
        exec.identity.clear();
        if (file.is_on_host || file.is_a_copy) && coreutils::selected_tool(&file, argv).is_none() {
            let given_path = paths::from_bytes(&exec.cwd).join(paths::from_bytes(given_path));
            let identity =
                naming::identity(&file.path, file.id(), &exec.command, &argv[0], &given_path);
            if identity != exec.command {
                exec.identity = identity;
            }
        }
        self.files.push(file);
    }

    /// Which of the two names counts depends on the kind and the version of coreutils. So no allow
    /// rule for one tool matches, deny rules match both, and a server is asked about both.
    fn judge_as_either_tool(&mut self, file: ProgramFile, argv: &[Vec<u8>], given_path: &[u8]) {
        let (by_argv0, aliases) = describe(&file, argv);
        self.exec.aliases.extend(aliases);
        self.exec.aliases.push(Alias { ask_server: true, ..by_argv0 });
        self.judge_as(file, &[&[given_path.into()], &argv[1..]].concat(), given_path);
        self.exec.mark_unnamed("its path and its argv[0] name different tools");
    }

    fn also_runs(&mut self, file: ProgramFile, argv: &[Vec<u8>]) {
        let (own, aliases) = describe(&file, argv);
        self.exec.aliases.extend(
            [own].into_iter().chain(aliases).map(|alias| Alias { ask_server: false, ..alias }),
        );
        self.files.push(file);
    }

    fn load(&mut self, caller: &Caller, loader_target: LoaderTarget) -> Result<(), ResolveError> {
        let mut file = locate(caller, &Target::path(&loader_target.path), false)?;
        if loader_target.only_inspects {
            self.also_runs(file, &loader_target.argv);
            return Ok(());
        }
        // Anyone can call a program of their own "ld.so". The real one can be told to load more than
        // the program, so as another user it needs a rule of its own.
        if self.exec.as_other || self.files.len() > 1 || !self.is_system_executable() {
            let first = self.exec.aliases.len();
            self.also_runs(file, &loader_target.argv);
            self.exec.aliases[first].ask_server = self.exec.as_other;
            return Ok(());
        }
        let is_fixed = |path| PathWalk::new(path).check_only_changeable_by(paths::is_root).is_ok();
        // The loader opens its program by name after our last check. If the caller can redirect
        // that name, a trusted file there now does not prove what will run.
        let given_path =
            paths::from_bytes(&self.exec.cwd).join(paths::from_bytes(&loader_target.path));
        let same_view = ["mnt", "user"]
            .iter()
            .all(|kind| caller.thread.shares_namespace(kind).unwrap_or(false));
        if is_fixed(&file.path) && !(same_view && is_fixed(&given_path)) {
            file.is_on_host = false;
            self.exec.unnamed_because =
                "the loader is given it by a path that could be redirected".into();
        }
        self.judge_as(file, &loader_target.argv, &loader_target.path);
        self.exec.argv0 = naming::called(&loader_target.argv[0]).into();
        Ok(())
    }
}

/// An exec by descriptor, as under sudo's `fdexec`, has no path. The system's link of the name in
/// `argv[0]` stands in for one if it leads to that very file, and otherwise the file's own path.
fn path_of_descriptor(file: &ProgramFile, argv0: &[u8]) -> Vec<u8> {
    let links = naming::system_paths(naming::called(argv0));
    paths::to_bytes(links.iter().find(|link| file.id().is_at(link)).unwrap_or(&file.path)).into()
}

/// The caller's working directory. Its path is marked `unnamed:` unless it is valid on the host.
pub fn working_directory(caller: &Caller) -> (Vec<u8>, Option<FileId>) {
    let (path, id) =
        (caller.thread.link("cwd").unwrap_or_default(), caller.thread.directory_id().ok());
    let is_there = || id.is_some_and(|id| id.is_at(paths::from_bytes(&path)));
    // On NFS, root may be refused where the user is not.
    let is_on_host =
        is_there() || caller.impersonate().is_ok_and(|user| user.is_some() && is_there());
    (if is_on_host { path } else { [UNNAMED.as_bytes(), &path].concat() }, id)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{
        fs,
        os::unix::fs::{PermissionsExt, symlink},
    };
    use testing::words;

    #[test]
    fn an_exec_is_followed_through_links_and_interpreters() {
        let dir = tempfile::tempdir().unwrap();
        let dir = dir.path().canonicalize().unwrap().display().to_string();
        for (name, text) in [
            ("binary", "\x7fELF"),
            ("inner", "#!D/binary -x"),
            ("outer", "#!D/inner"),
            ("loop", "#!D/loop"),
        ] {
            fs::write(format!("{dir}/{name}"), text.replace('D', &dir)).unwrap();
            fs::set_permissions(format!("{dir}/{name}"), fs::Permissions::from_mode(0o700))
                .unwrap();
        }
        symlink("outer", format!("{dir}/link")).unwrap();
        let caller = Caller::of(nix::unistd::Pid::this()).unwrap();
        let in_dir = |line: &str| words(&line.replace('D', &dir));
        let follow = |path| {
            let target = Target::path(&in_dir(path)[0]);
            let file = locate(&caller, &target, true)?;
            Program::resolve(
                &caller,
                file,
                &target,
                words("binary a"),
                ("/".into(), None),
                None,
                false,
            )
        };
        for (path, names, argv, reopened) in [
            ("D/binary", "D/binary", "binary a", ""),
            ("D/inner", "D/inner D/binary", "D/binary -x D/inner a", "D/inner"),
            (
                "D/link",
                "D/outer D/inner D/binary",
                "D/binary -x D/inner D/link a",
                "D/link D/inner",
            ),
        ] {
            let program = follow(path).unwrap();
            assert!(program.names().eq(in_dir(names)), "{path}");
            assert_eq!(program.name_for_the_user(), in_dir(path)[0]);
            assert_eq!((program.argv, program.reopened), (in_dir(argv), in_dir(reopened)));
        }
        assert_eq!(follow("D/loop").err(), Some(Errno::ELOOP.into()));
    }
}
