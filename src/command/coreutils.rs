//! Works out which tool a single-binary coreutils runs. GNU's goes by `argv[0]`, and then by an
//! option. That of uutils goes by the end of `argv[0]` or, since its release 0.8, of the exec's
//! path, and then by the first argument.

use super::{
    binfmt::{self, HEAD_BYTES},
    lookup::ProgramFile,
};
use host::{
    paths::{
        self, PathWalk, basename,
        naming::{self, SYSTEM_DIRS},
    },
    root_files::RootPath,
    trust,
};
use rpc::proto::Alias;
use std::path::{Path, PathBuf};

const NAME: &str = "coreutils";
const OPTION: &[u8] = b"--coreutils-prog=";
/// GNU can install each tool as a script whose `#!` line has this option.
const SCRIPT_OPTION: &[u8] = b"--coreutils-prog-shebang=";
/// No tool has a longer name.
const MAX_NAME_BYTES: usize = 16;

/// Ubuntu installs the tools as hard links of one file, in a directory named `coreutils`.
pub(super) fn is_single_binary(file: &ProgramFile) -> bool {
    let is_linked = || {
        file.path.parent().is_some_and(|dir| dir.ends_with(NAME))
            || places(file, NAME.as_bytes()).any(|path| file.id().is_at(path))
    };
    basename(file.apparent_path()).ends_with(NAME.as_bytes()) || (file.links > 1 && is_linked())
}

/// Whether an exec's path and its `argv[0]` could select different tools.
pub(super) fn names_differ(path: &[u8], argv0: &[u8]) -> bool {
    let name = naming::called(path);
    // A descriptor's number and /proc/self/exe name no tool.
    name != naming::called(argv0) && name != b"exe" && !name.iter().all(u8::is_ascii_digit)
}

/// The arguments of a tool's script, without those that its `#!` line adds.
pub(super) fn without_script_line(argv: &[Vec<u8>]) -> &[Vec<u8>] {
    match argv {
        [program, option, script, ..]
            if basename(program) == NAME.as_bytes()
                && option.strip_prefix(SCRIPT_OPTION) == Some(basename(script)) =>
        {
            &argv[2..]
        }
        _ => argv,
    }
}

/// The tool that GNU's binary is certain to run, if it is not called by a link to that tool.
pub(super) fn selected_tool(file: &ProgramFile, argv: &[Vec<u8>]) -> Option<Alias> {
    if !file.is_on_host || basename(file.apparent_path()) != NAME.as_bytes() {
        return None;
    }
    let (called, args) = (basename(&argv[0]), &argv[1..]);
    if called != NAME.as_bytes() {
        let script = places(file, installed_name(called)).find(|path| is_script_of(file, path))?;
        return Some(tool_at(&script, args));
    }
    let (name, args) = named_by_option(args)?;
    tools_named(file, name, args).next()
}

/// Every tool that the binary might run when it is called as `argv`, for deny rules.
pub(super) fn possible_tools(file: &ProgramFile, argv: &[Vec<u8>]) -> Vec<Alias> {
    let (called, args) = (naming::called(&argv[0]), &argv[1..]);
    let mut tools = Vec::from_iter(tools_named(file, called, args));
    if !tools.is_empty() && !called.ends_with(NAME.as_bytes()) {
        return tools;
    }
    tools.clear();
    let stem = paths::from_bytes(called).file_stem().map(|stem| paths::to_bytes(stem.as_ref()));
    let stem = stem.filter(|stem| !stem.ends_with(b"utils")).unwrap_or_default();
    let endings = (stem.len().saturating_sub(MAX_NAME_BYTES)..stem.len()).map(|at| &stem[at..]);
    let by_argument = args.split_first().map(|(name, rest)| (&name[..], rest));
    for (name, args) in
        endings.map(|name| (name, args)).chain(named_by_option(args)).chain(by_argument)
    {
        tools.extend(tools_named(file, name, args));
    }
    tools
}

fn named_by_option(args: &[Vec<u8>]) -> Option<(&[u8], &[Vec<u8>])> {
    let (option, rest) = args.split_first()?;
    match option.strip_prefix(SCRIPT_OPTION) {
        Some(name) => Some((name, rest.get(1..).unwrap_or_default())),
        None => Some((option.strip_prefix(OPTION)?, rest)),
    }
}

fn installed_name(name: &[u8]) -> &[u8] {
    if name == b"ginstall" { b"install" } else { name }
}

/// The paths at which the host might have a tool of this name.
fn places<'a>(file: &'a ProgramFile, name: &'a [u8]) -> impl Iterator<Item = PathBuf> + 'a {
    let dirs = file.path.parent().into_iter().chain(SYSTEM_DIRS.iter().map(Path::new));
    dirs.filter(|_| !name.contains(&b'/')).map(|dir| dir.join(paths::from_bytes(name)))
}

/// The host's links and scripts for a tool, each as the command that a rule for it names.
fn tools_named<'a>(
    file: &'a ProgramFile,
    name: &'a [u8],
    args: &'a [Vec<u8>],
) -> impl Iterator<Item = Alias> + 'a {
    let mut seen = Vec::new();
    places(file, installed_name(name))
        .filter(|path| file.id().is_at(path) || is_script_of(file, path))
        .map(|path| tool_at(&path, args))
        .filter(move |tool| {
            let is_new = !seen.contains(&tool.command);
            seen.push(tool.command.clone());
            is_new
        })
}

fn tool_at(path: &Path, args: &[Vec<u8>]) -> Alias {
    Alias::new(&naming::command_at(path, &PathWalk::new(path)), args)
}

/// Whether `path` is the script by which GNU's binary runs the tool of that name.
fn is_script_of(file: &ProgramFile, path: &Path) -> bool {
    let Some(script) = RootPath::checked(path).ok().filter(|_| trust::is_system(path)) else {
        return false;
    };
    if !script.metadata().is_ok_and(|found| found.is_file() && found.len() < HEAD_BYTES as u64) {
        return false;
    }
    let text = script.read().unwrap_or_default();
    let head = std::array::from_fn(|at| text.get(at).copied().unwrap_or(0));
    matches!(binfmt::shebang(&head).as_deref(), Some([interpreter, option])
        if file.id().is_at(paths::from_bytes(interpreter))
            && option.strip_prefix(SCRIPT_OPTION).map(installed_name)
                == Some(basename(paths::to_bytes(path))))
}
