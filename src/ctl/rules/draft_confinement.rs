//! Proposes a `confine` from the paths among a command's arguments.

use super::{generalize, sensitive_paths};
use host::{
    accounts, confined_paths,
    paths::{self, PathWalk},
    programs::{self, Fact, FileAccess},
};
use policy::program_facts::{self, OptionEnd};
use rpc::confinement::HOME;
use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

#[derive(Default, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct DraftConfinement {
    pub read: BTreeSet<String>,
    pub write: BTreeSet<String>,
}

impl DraftConfinement {
    /// Adds `other`'s directories, and drops each one that another already includes.
    pub fn add(&mut self, other: Self) {
        let is_below = |dir: &String, dirs: &BTreeSet<String>| {
            dirs.iter().any(|above| above != dir && Path::new(dir).starts_with(above))
        };
        let (read, write) = (&self.read | &other.read, &self.write | &other.write);
        self.write = write.iter().filter(|dir| !is_below(dir, &write)).cloned().collect();
        let all = &read | &write;
        self.read = read.difference(&write).filter(|dir| !is_below(dir, &all)).cloned().collect();
    }
}

/// The confinement in which the command would have worked. `None` if the program does more than
/// work on files, or if one of its directories would amount to root.
pub fn propose(
    user: &str,
    program: &[u8],
    args: &[Vec<u8>],
    cwd: &[u8],
) -> Option<DraftConfinement> {
    let access = program_facts::file_access(program)?;
    let files = files_among(program, args, cwd)?;
    let has_option = |options: &str| {
        options.split(' ').any(|option| args.iter().any(|arg| arg.starts_with(option.as_bytes())))
    };
    let has_tar_mode = |letter, long: &[u8]| {
        args.iter().any(|arg| arg == long)
            || args.first().is_some_and(|mode| !mode.starts_with(b"--") && mode.contains(&letter))
    };
    let mut confinement = DraftConfinement::default();
    for (position, file) in files.iter().enumerate() {
        let is_last = position + 1 == files.len();
        let writes = match access {
            FileAccess::Reads => false,
            FileAccess::WritesWith(options) => has_option(options),
            FileAccess::Writes => true,
            FileAccess::Copies if has_option("-t --target-directory") => return None,
            FileAccess::Copies => is_last,
            FileAccess::Archives if has_tar_mode(b'c', b"--create") => position == 0,
            FileAccess::Archives if has_tar_mode(b't', b"--list") => false,
            // Without a directory among its arguments, it unpacks into the working directory.
            FileAccess::Archives if files.len() != 2 => return None,
            FileAccess::Archives => file.is_dir(),
        };
        let walk = PathWalk::new(file);
        let target = walk.check_links(paths::is_root).is_ok().then_some(&walk.resolved);
        for file in [file].into_iter().chain(target) {
            let dir = directory_for(user, file, writes)?;
            let dirs = if writes { &mut confinement.write } else { &mut confinement.read };
            dirs.insert(dir);
        }
    }
    (!files.is_empty()).then_some(confinement)
}

/// The absolute paths of the files that the arguments name. `None` if one cannot be known.
fn files_among(program: &[u8], args: &[Vec<u8>], cwd: &[u8]) -> Option<Vec<PathBuf>> {
    let mut first_is_no_file = programs::facts(program).any(|fact| match fact {
        Fact::FirstOperandIsPattern { unless } => {
            !args.iter().any(|arg| programs::is_listed(unless, arg))
        }
        Fact::Files(FileAccess::Archives) => args.first().is_some_and(|arg| !arg.starts_with(b"-")),
        _ => fact == Fact::FirstOperandIsSetting,
    });
    let (mut files, mut words, mut may_be_value) = (Vec::new(), args.iter(), false);
    while let Some(word) = words.next() {
        let follows_unknown_option = std::mem::take(&mut may_be_value);
        let path = match &word[..] {
            [] | b"-" | b"/dev/null" | [b'+', ..] if !first_is_no_file => continue,
            [b'-', ..] => {
                match program_facts::read_harmless_options(program, word) {
                    Some(OptionEnd::NeedsValue) => _ = words.next(),
                    Some(_) => {}
                    None => may_be_value = true,
                }
                match word.windows(2).position(|pair| pair == b"=/").filter(|_| may_be_value) {
                    Some(equals) => &word[equals + 1..],
                    None => continue,
                }
            }
            _ if std::mem::take(&mut first_is_no_file) => continue,
            _ => word,
        };
        let whole = if path.starts_with(b"/") { path.into() } else { [cwd, b"/", path].concat() };
        if !path.starts_with(b"/") {
            // Such a word counts as the option's value, as `644` is in `-m 644`, unless it is more
            // likely a file.
            let is_file =
                paths::from_bytes(&whole).exists() || words.len() == 0 || path.contains(&b'.');
            if follows_unknown_option && !is_file {
                continue;
            }
            if !cwd.starts_with(b"/") {
                return None;
            }
        }
        files.push(paths::from_bytes(&paths::normalize(&whole)).to_owned());
    }
    Some(files)
}

/// The directory to allow for one file, as a rule spells it.
fn directory_for(user: &str, file: &Path, writes: bool) -> Option<String> {
    let own = if file.is_dir() { file } else { file.parent()? };
    // A directory with a date or a random part in its name will have another name next time.
    let lasting =
        own.ancestors().find(|dir| !generalize::has_changing_part(paths::to_bytes(dir)))?;
    let account = accounts::by_name(user).ok().flatten();
    let dir = match &account {
        Some(account) if account.dir != Path::new("/") && lasting.starts_with(&account.dir) => {
            return (!sensitive_paths::holds_code(&account.dir)).then(|| HOME.into());
        }
        Some(account) if lasting.exists() => {
            // A path that the user can redirect would allow nothing.
            let user = accounts::credentials(user, account.uid, account.gid).ok()?;
            lasting
                .ancestors()
                .find(|dir| confined_paths::resolve(dir, Some(&user), &[]).is_ok())?
        }
        _ => lasting,
    };
    let is_refused = sensitive_paths::holds_secrets(dir)
        || (writes && sensitive_paths::holds_code(dir))
        || dir == Path::new("/home");
    let is_plain = |c: char| c.is_alphanumeric() || "/._-+@:=".contains(c);
    dir.to_str().filter(|text| !is_refused && text.chars().all(is_plain)).map(String::from)
}
