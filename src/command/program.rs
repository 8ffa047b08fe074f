//! From the file that an exec names to the command that is judged, and to the image that the
//! kernel is expected to make of it.

use super::{
    binfmt::{self, LoaderTarget},
    caller::Caller,
    lookup::{ProgramFile, locate},
    reexec::{self, Executable},
    sudo::{self, Invocation, SudoAction, SudoEnvironment},
    target::{ResolveError, Target},
};
use crate::{
    base::text::to_utf8,
    host::paths::{
        self, FileId, PathWalk,
        naming::{self, Name, UNNAMED},
    },
    rpc::{
        MAX_EXEC_BYTES,
        proto::{Alias, Exec, Sudo},
    },
};
use nix::errno::Errno;
use prost::Message;
use std::path::Path;

/// More than the kernel follows.
const MAX_INTERPRETERS: usize = 6;

#[derive(Default)]
pub struct Program {
    pub exec: Exec,
    /// As the caller wrote it.
    pub given_path: Vec<u8>,
    /// The working directory, which may be renamed while the verdict is awaited.
    pub cwd: Option<FileId>,
    /// The file that `exec.command` names.
    pub command_file: Option<FileId>,
    /// Every file whose code will run: script, interpreter, loader and what that loads.
    pub files: Vec<ProgramFile>,
    /// The paths by which a file is opened again after the exec: a script's, by its interpreter.
    pub(super) reopened: Vec<Vec<u8>>,
    /// The loader was run directly, and told to load more than the program.
    pub(super) loads_more: bool,
    /// It is the caller's own executable.
    pub is_reexec: bool,
    /// Which of `files` the kernel will make the process's executable, and with what arguments.
    executable: usize,
    argv: Vec<Vec<u8>>,
    /// As the caller wrote it. For a script, the kernel replaces it.
    given_argv0: Vec<u8>,
    /// The name under which the kernel comes to the executable.
    filename: Vec<u8>,
}

impl Program {
    /// What `caller` would run by `path`, were it in `cwd`. For an operator's question.
    pub fn at(
        caller: &Caller,
        path: &[u8],
        argv: Vec<Vec<u8>>,
        cwd: &[u8],
    ) -> Result<Self, ResolveError> {
        let target = Target::path(path);
        Self::new(caller, &target, (cwd.into(), None)).with(
            caller,
            locate(caller, &target, true)?,
            &target,
            argv,
            None,
        )
    }

    /// The same for a program that the host does not have.
    pub fn not_installed(path: &Path, argv: Vec<Vec<u8>>, cwd: Vec<u8>) -> Self {
        let exec = Exec {
            command: paths::to_bytes(&PathWalk::new(path).resolved).into(),
            args: argv[1..].into(),
            called: paths::basename(&argv[0]).into(),
            argv0: paths::basename(&argv[0]).into(),
            cwd,
            ..Exec::default()
        };
        let (given_path, given_argv0) = (paths::to_bytes(path).into(), argv[0].clone());
        Self { exec, given_path, argv, given_argv0, ..Self::default() }
    }

    /// `file` is what `target` leads to, and `running` what the caller is running now.
    pub fn resolve(
        caller: &Caller,
        file: ProgramFile,
        target: &Target,
        argv: Vec<Vec<u8>>,
        running: Option<&Executable>,
    ) -> Result<Self, ResolveError> {
        Self::new(caller, target, working_directory(caller))
            .with(caller, file, target, argv, running)
    }

    fn new(caller: &Caller, target: &Target, (cwd_path, cwd): (Vec<u8>, Option<FileId>)) -> Self {
        let exec = Exec {
            cwd: cwd_path,
            called: paths::basename(&target.path).into(),
            pid: caller.status.process.as_raw() as u32,
            ppid: caller.status.parent.as_raw() as u32,
            run_as: Some(caller.status.effective_uid),
            ..Exec::default()
        };
        Self {
            exec,
            given_path: target.path.clone(),
            cwd,
            filename: target.filename(),
            ..Self::default()
        }
    }

    fn with(
        mut self,
        caller: &Caller,
        mut file: ProgramFile,
        target: &Target,
        mut argv: Vec<Vec<u8>>,
        running: Option<&Executable>,
    ) -> Result<Self, ResolveError> {
        if argv.is_empty() {
            // As the kernel does since 5.18.
            argv.push(Vec::new());
        }
        self.exec.argv0 = naming::called(&argv[0]).into();
        self.given_argv0.clone_from(&argv[0]);
        // A script never sees `argv[0]`, only the path by which it was called.
        if binfmt::shebang(&file.head).is_some() {
            argv[0].clone_from(&self.filename);
            self.exec.argv0 = paths::basename(&self.filename).into();
        }
        if !file.head.starts_with(b"\x7fELF") {
            // Nobody else can redirect a descriptor of the caller's.
            let by_descriptor = target.path.is_empty();
            self.reopened.push(if by_descriptor {
                file.apparent_path().into()
            } else {
                self.filename.clone()
            });
        }
        let again = running
            .and_then(|running| reexec::recognize(caller, &mut file, running, target, &argv[0]));
        match again.as_ref().and_then(|again| again.names.clone()) {
            Some((command, identity)) => {
                let as_itself = [&[file.apparent_path().into()], &argv[1..]].concat();
                self.judge_as(file, &as_itself, &target.path);
                if !command.is_empty() {
                    (self.exec.command, self.exec.identity) = (command, identity);
                }
            }
            None => self.judge_as(file, &argv, &target.path),
        }
        if let Some(again) = again {
            (self.is_reexec, self.exec.former_name) = (true, again.former_name);
        }
        while let Some(interpreter) = binfmt::shebang(&self.executable().head) {
            if self.files.len() > MAX_INTERPRETERS {
                return Err(Errno::ELOOP.into());
            }
            let file = locate(caller, &Target::path(&interpreter[0]), true)?;
            // A script of the host's is that only under the host's interpreter.
            let on_host = file.id().is_at(paths::from_bytes(&interpreter[0]));
            if !(on_host && interpreter[0].starts_with(b"/")) {
                self.mark_unnamed("its interpreter is not the host's");
            }
            if binfmt::shebang(&file.head).is_some() {
                self.reopened.push(interpreter[0].clone());
            }
            argv[0] = std::mem::replace(&mut self.filename, interpreter[0].clone());
            argv.splice(..0, interpreter);
            self.executable = self.files.len();
            self.also_runs(file, &argv);
        }
        if binfmt::is_loader(self.executable().apparent_path())
            && let Some(loader_target) =
                binfmt::loader_target(&argv).map_err(ResolveError::CannotInspect)?
        {
            self.load(caller, loader_target)?;
        }
        self.argv = argv;
        Ok(self)
    }

    /// Fails if the command is too large to be put to the daemon.
    pub fn check_size(&self) -> Result<(), ResolveError> {
        if self.exec.encoded_len() > MAX_EXEC_BYTES {
            return Err(ResolveError::CannotInspect(format!(
                "with its interpreters it is over the limit of {} MiB",
                MAX_EXEC_BYTES >> 20
            )));
        }
        Ok(())
    }

    pub fn is_script(&self) -> bool {
        self.executable > 0
    }

    pub fn executable(&self) -> &ProgramFile {
        &self.files[self.executable]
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
        self.files.get(self.executable).map_or(&self.exec.command, ProgramFile::apparent_path)
    }

    pub(super) fn is_setuid(&self) -> bool {
        self.files.get(self.executable).is_some_and(ProgramFile::is_setuid)
    }

    pub(super) fn is_sudo(&self) -> bool {
        sudo::is_sudo(self.executable_path())
    }

    /// A program that the host does not have is taken to be installed as usual.
    pub(super) fn only_root_can_change_it(&self) -> bool {
        self.files.get(self.executable).is_none_or(|file| {
            file.is_on_host
                && PathWalk::new(&file.path).check_only_changeable_by(paths::is_root).is_ok()
        })
    }

    /// If the executable is sudo, reads its command line and describes the exec accordingly.
    pub(super) fn read_sudo_line(&mut self, environment: &[Vec<u8>]) -> Option<Invocation> {
        if !self.is_sudo() {
            return None;
        }
        let sudo = Invocation::parse(&self.argv, SudoEnvironment::Known(environment));
        if self.is_script() && sudo.is_plain() {
            return Some(sudo);
        }
        if self.is_script() {
            // A `#!` line can name sudoedit, and then no rule for the script may decide.
            let (own, _) = describe(self.executable(), &self.argv);
            let exec = &mut self.exec;
            let command = std::mem::replace(&mut exec.command, own.command);
            let args = std::mem::replace(&mut exec.args, own.args);
            exec.aliases.push(Alias { command, args, ask_server: true });
            exec.identity.clear();
            self.command_file = Some(self.executable().id());
        }
        let is_genuine =
            (self.is_setuid() || self.files.is_empty()) && self.only_root_can_change_it();
        describe_sudo(&mut self.exec, sudo.clone(), is_genuine);
        Some(sudo)
    }

    /// The command, and then its aliases.
    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        [&self.exec.command[..]]
            .into_iter()
            .chain(self.exec.aliases.iter().map(|alias| &alias.command[..]))
    }

    fn judge_as(&mut self, file: ProgramFile, argv: &[Vec<u8>], given_path: &[u8]) {
        let (own, aliases) = describe(&file, argv);
        let exec = &mut self.exec;
        (exec.command, exec.args, self.command_file) = (own.command, own.args, Some(file.id()));
        exec.aliases.extend(aliases);
        exec.identity.clear();
        if file.is_on_host || file.is_a_copy {
            let given_path = paths::from_bytes(&exec.cwd).join(paths::from_bytes(given_path));
            let identity =
                naming::identity(&file.path, file.id(), &exec.command, &argv[0], &given_path);
            if identity != exec.command {
                exec.identity = identity;
            }
        }
        self.files.push(file);
    }

    /// Takes the command's name from it, so that only a rule which denies still sees that.
    pub(super) fn mark_unnamed(&mut self, why: &str) {
        let Exec { command, args, aliases, identity, doubt, .. } = &mut self.exec;
        if command.starts_with(b"/") {
            aliases.push(Alias { command: command.clone(), args: args.clone(), ask_server: false });
            command.splice(..0, UNNAMED.bytes());
            (*identity, *doubt) = (Vec::new(), why.into());
        }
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
        self.loads_more = loader_target.loads_more;
        let is_fixed = |path| PathWalk::new(path).check_only_changeable_by(paths::is_root).is_ok();
        // Anyone can call a program of their own "ld.so".
        let genuine = self.executable().is_on_host && is_fixed(&self.executable().path);
        if loader_target.only_inspects || !genuine || self.files.len() > 1 {
            self.also_runs(file, &loader_target.argv);
            return Ok(());
        }
        // The loader opens its program by name, after the last moment at which we can check. A
        // name that the caller can redirect does not vouch for a file that it cannot change.
        let given_path =
            paths::from_bytes(&self.exec.cwd).join(paths::from_bytes(&loader_target.path));
        let same_view = ["mnt", "user"]
            .iter()
            .all(|kind| caller.thread.shares_namespace(kind).unwrap_or(false));
        if is_fixed(&file.path) && !(same_view && is_fixed(&given_path)) {
            file.is_on_host = false;
            self.exec.doubt = "the loader is given it by a path that could be redirected".into();
        }
        self.judge_as(file, &loader_target.argv, &loader_target.path);
        self.exec.argv0 = naming::called(&loader_target.argv[0]).into();
        Ok(())
    }

    /// Whether a process with this executable and these arguments is what was decided on.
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

/// The path of the caller's working directory, marked unless the host has that very directory there.
fn working_directory(caller: &Caller) -> (Vec<u8>, Option<FileId>) {
    let (path, id) =
        (caller.thread.link("cwd").unwrap_or_default(), caller.thread.directory_id().ok());
    let is_there = || id.is_some_and(|id| id.is_at(paths::from_bytes(&path)));
    // On NFS, root may be refused where the user is not.
    let is_on_host =
        is_there() || caller.impersonate().is_ok_and(|user| user.is_some() && is_there());
    (if is_on_host { path } else { [UNNAMED.as_bytes(), &path].concat() }, id)
}

/// Says whom sudo is to become, and makes `sudoedit` a command of its own with the files as its
/// arguments. sudo reads and writes those itself, so no later exec would show them.
pub fn describe_sudo(exec: &mut Exec, sudo: Invocation, is_system_sudo: bool) {
    let edits = sudo.action == SudoAction::Edit;
    let (target, plain) = (to_utf8(sudo.target()), sudo.is_plain());
    exec.sudo = Some(Sudo { target, plain, edits, is_system_sudo: is_system_sudo });
    let Invocation { unusual, operands, .. } = sudo;
    if !edits || !exec.command.starts_with(b"/") {
        return;
    }
    // Under another name, as by a link of the user's, it is still the host's sudoedit.
    let file = PathWalk::new(paths::from_bytes(
        exec.command.split(|byte| *byte == b':').next().unwrap_or_default(),
    ));
    let links = naming::system_paths(b"sudoedit");
    let link = links.into_iter().find(|link| PathWalk::new(link).resolved == file.resolved);
    let link = link.unwrap_or_else(|| file.resolved.with_file_name("sudoedit"));
    let cwd = paths::from_bytes(&exec.cwd);
    let files =
        operands.iter().map(|file| paths::to_bytes(&cwd.join(paths::from_bytes(file))).to_vec());
    let args = unusual.into_iter().chain(files).collect();
    let walk = PathWalk::new(&link);
    exec.identity = naming::identity_at(&link, &walk);
    exec.command = naming::command_at(&link, &walk);
    let as_given = std::mem::replace(&mut exec.args, args);
    exec.aliases.push(Alias {
        command: paths::to_bytes(&file.resolved).into(),
        args: as_given,
        ask_server: false,
    });
}

/// The command for `file` when it is called as `argv`, and its aliases.
fn describe(file: &ProgramFile, argv: &[Vec<u8>]) -> (Alias, Vec<Alias>) {
    let alias = |command: &[u8], args: &[Vec<u8>]| Alias {
        command: command.into(),
        args: args.into(),
        ask_server: false,
    };
    let (path, args) = (file.apparent_path(), &argv[1..]);
    if !file.is_on_host && !file.is_a_copy {
        return (alias(&[UNNAMED.as_bytes(), path].concat(), args), vec![alias(path, args)]);
    }
    let applet = |argv0| match naming::name(&file.path, file.id(), file.links, argv0) {
        Name::Own => None,
        Name::Linked(tool) => Some((tool, true)),
        Name::Unlinked(tool) => Some((tool, false)),
    };
    let (own, mut aliases) = match applet(&argv[0]) {
        None => (alias(path, args), Vec::new()),
        // The program may well ignore a name that the host does not have, and be itself.
        Some((tool, false)) => {
            (alias(&tool, args), vec![Alias { ask_server: true, ..alias(path, args) }])
        }
        Some((tool, true)) => {
            let by_subcommand = [&[naming::tool_name(&tool).to_vec()], args].concat();
            (alias(&tool, args), vec![alias(path, args), alias(path, &by_subcommand)])
        }
    };
    // Debian's `perl5.36.0` is a hard link of `perl`.
    let plain = naming::without_version(path);
    if plain != path
        && let Some((unversioned, true)) = applet(plain)
    {
        aliases.push(alias(&unversioned, args));
    }
    // `busybox id` is `id`, and so is `busybox busybox id`.
    let dispatches = |name: &[u8]| naming::is_toolbox(paths::from_bytes(name));
    if dispatches(path)
        && dispatches(naming::tool_name(&own.command))
        && let Some(first) = args.iter().position(|arg| !dispatches(arg))
        && let Some((tool, _)) = applet(&args[first])
    {
        aliases.push(alias(&tool, &args[first + 1..]));
    }
    (own, aliases)
}
