//! From the file that an exec names to the command that is judged, and to the image that the
//! kernel is expected to make of it.

use super::{
    binfmt::{self, Loading},
    caller::Caller,
    lookup::{Located, locate},
    target::{Fault, Target},
};
use crate::{
    host::paths::{
        self, FileId, Walk,
        naming::{self, Name, UNNAMED},
    },
    rpc::{
        MAX_EXEC_BYTES,
        proto::{Alias, Exec},
    },
};
use nix::errno::Errno;
use prost::Message;

/// More than the kernel follows.
const MAX_INTERPRETERS: usize = 6;

pub struct Program {
    pub exec: Exec,
    /// As the caller wrote it.
    pub spelled: Vec<u8>,
    /// The working directory, which may be renamed while the verdict is awaited.
    pub cwd: Option<FileId>,
    /// The file that `exec.command` names.
    pub judged: FileId,
    /// Every file whose code will run: script, interpreter, loader and what that loads.
    pub files: Vec<Located>,
    /// Which of `files` the kernel will make the process's executable, and with what arguments.
    executable: usize,
    argv: Vec<Vec<u8>>,
    /// The name under which the kernel comes to the executable.
    filename: Vec<u8>,
}

impl Program {
    /// What `caller` would run by `path`. For an operator's question.
    pub fn at(caller: &Caller, path: &[u8], argv: Vec<Vec<u8>>) -> Result<Self, Fault> {
        Self::resolve(caller, &Target::path(path), || Ok(argv))
    }

    pub fn resolve(
        caller: &Caller,
        target: &Target,
        argv: impl FnOnce() -> Result<Vec<Vec<u8>>, Fault>,
    ) -> Result<Self, Fault> {
        let file = locate(caller, target, true)?;
        let mut argv = argv()?;
        if argv.is_empty() {
            // As the kernel does since 5.18.
            argv.push(Vec::new());
        }
        let (cwd_path, cwd) = working_directory(caller);
        let exec = Exec {
            cwd: cwd_path,
            called: paths::basename(&target.path).into(),
            pid: caller.status.process.as_raw() as u32,
            ppid: caller.status.parent.as_raw() as u32,
            run_as: Some(caller.status.effective_uid),
            ..Exec::default()
        };
        let (spelled, filename) = (target.path.clone(), target.filename());
        let mut program = Self {
            exec,
            spelled,
            cwd,
            judged: file.id(),
            files: Vec::new(),
            executable: 0,
            argv: Vec::new(),
            filename,
        };
        // A script never sees `argv[0]`, only the path by which it was called.
        if binfmt::shebang(&file.head).is_some() {
            argv[0].clone_from(&program.filename);
        }
        program.judge_as(file, &argv);
        while let Some(interpreter) = binfmt::shebang(&program.executable().head) {
            if program.files.len() > MAX_INTERPRETERS {
                return Err(Errno::ELOOP.into());
            }
            let file = locate(caller, &Target::path(&interpreter[0]), true)?;
            // A script of the host's is that only under the host's interpreter.
            let on_host = file.id().is_at(paths::from_bytes(&interpreter[0]));
            if !(on_host && interpreter[0].starts_with(b"/")) {
                program.disown();
            }
            argv[0] = std::mem::replace(&mut program.filename, interpreter[0].clone());
            argv.splice(..0, interpreter);
            program.executable = program.files.len();
            program.also_runs(file, &argv);
        }
        if binfmt::is_loader(program.executable().apparent_path())
            && let Some(loading) = binfmt::loading(&argv).map_err(Fault::Opaque)?
        {
            program.load(caller, loading)?;
        }
        if program.exec.encoded_len() > MAX_EXEC_BYTES {
            return Err(Fault::Opaque(format!(
                "with its interpreters it is over the limit of {} MiB",
                MAX_EXEC_BYTES >> 20
            )));
        }
        program.argv = argv;
        Ok(program)
    }

    pub fn executable(&self) -> &Located {
        &self.files[self.executable]
    }

    pub fn argv(&self) -> &[Vec<u8>] {
        &self.argv
    }

    /// The command, and then its aliases.
    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        [&self.exec.command[..]]
            .into_iter()
            .chain(self.exec.aliases.iter().map(|alias| &alias.command[..]))
    }

    fn judge_as(&mut self, file: Located, argv: &[Vec<u8>]) {
        let (own, aliases) = describe(&file, argv);
        (self.exec.command, self.exec.args, self.judged) = (own.command, own.args, file.id());
        self.exec.aliases.extend(aliases);
        self.files.push(file);
    }

    fn disown(&mut self) {
        let Exec { command, args, aliases, .. } = &mut self.exec;
        if command.starts_with(b"/") {
            aliases.push(Alias { command: command.clone(), args: args.clone(), ask_server: false });
            command.splice(..0, UNNAMED.bytes());
        }
    }

    fn also_runs(&mut self, file: Located, argv: &[Vec<u8>]) {
        let (own, aliases) = describe(&file, argv);
        self.exec.aliases.extend(
            [own].into_iter().chain(aliases).map(|alias| Alias { ask_server: false, ..alias }),
        );
        self.files.push(file);
    }

    fn load(&mut self, caller: &Caller, loading: Loading) -> Result<(), Fault> {
        let mut file = locate(caller, &Target::path(&loading.path), false)?;
        let is_fixed = |path| Walk::new(path).check_control(paths::is_root).is_ok();
        // Anyone can call a program of their own "ld.so".
        let genuine = self.executable().named && is_fixed(&self.executable().path);
        if loading.only_inspects || !genuine || self.files.len() > 1 {
            self.also_runs(file, &loading.argv);
            return Ok(());
        }
        // The loader opens its program by name, after the last moment at which we can check. A
        // name that the caller can redirect does not vouch for a file that it cannot change.
        let spelled = paths::from_bytes(&self.exec.cwd).join(paths::from_bytes(&loading.path));
        let same_view = ["mnt", "user"]
            .iter()
            .all(|kind| caller.thread.shares_namespace(kind).unwrap_or(false));
        if is_fixed(&file.path) && !(same_view && is_fixed(&spelled)) {
            file.named = false;
        }
        self.judge_as(file, &loading.argv);
        Ok(())
    }

    /// Whether a process with this executable and these arguments is what was decided on.
    pub fn became(
        &self,
        executable: FileId,
        name: impl FnOnce() -> Option<Vec<u8>>,
        argv: &[Vec<u8>],
    ) -> bool {
        let expected = self.executable();
        if argv == self.argv || (argv.is_empty() && self.argv == [b""]) {
            // An upgrade may have replaced the file since. The verdict was about its name.
            return executable == expected.id()
                || (expected.named && name() == Some(expected.name()));
        }
        binfmt::misc_handlers(&expected.head, &self.filename).into_iter().any(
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
    let named = is_there() || caller.impersonate().is_ok_and(|user| user.is_some() && is_there());
    (if named { path } else { [UNNAMED.as_bytes(), &path].concat() }, id)
}

/// The command for `file` when it is called as `argv`, and its aliases.
fn describe(file: &Located, argv: &[Vec<u8>]) -> (Alias, Vec<Alias>) {
    let alias = |command: &[u8], args: &[Vec<u8>]| Alias {
        command: command.into(),
        args: args.into(),
        ask_server: false,
    };
    let (path, args) = (file.apparent_path(), &argv[1..]);
    if !file.named {
        return (alias(&[UNNAMED.as_bytes(), path].concat(), args), vec![alias(path, args)]);
    }
    let tool_name = |argv0| match naming::name(&file.path, &file.metadata, argv0) {
        Name::Own => None,
        Name::Linked(tool) => Some((tool, true)),
        Name::Unlinked(tool) => Some((tool, false)),
    };
    let (own, mut aliases) = match tool_name(&argv[0]) {
        None => (alias(path, args), Vec::new()),
        // The program may well ignore a name that the host does not have, and be itself.
        Some((tool, false)) => {
            (alias(&tool, args), vec![Alias { ask_server: true, ..alias(path, args) }])
        }
        Some((tool, true)) => {
            let by_subcommand = [&[naming::tool(&tool).to_vec()], args].concat();
            (alias(&tool, args), vec![alias(path, args), alias(path, &by_subcommand)])
        }
    };
    // Debian's `perl5.36.0` is a hard link of `perl`.
    let end = path
        .iter()
        .rposition(|byte| !matches!(byte, b'0'..=b'9' | b'.' | b'-'))
        .map_or(0, |last| last + 1);
    if let Some((unversioned, true)) = (end < path.len()).then(|| tool_name(&path[..end])).flatten()
    {
        aliases.push(alias(&unversioned, args));
    }
    // `busybox id` is `id`, and so is `busybox busybox id`.
    let dispatches = |name: &[u8]| naming::is_toolbox(paths::from_bytes(name));
    if dispatches(path)
        && dispatches(naming::tool(&own.command))
        && let Some(first) = args.iter().position(|arg| !dispatches(arg))
        && let Some((tool, _)) = tool_name(&args[first])
    {
        aliases.push(alias(&tool, &args[first + 1..]));
    }
    (own, aliases)
}
