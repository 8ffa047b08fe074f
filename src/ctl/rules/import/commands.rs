//! Converts one command of sudoers into the fields `command` and `args`.
//!
//! sudo matches a pattern against all the arguments, joined by spaces, and a rule matches each word
//! against one argument. A wildcard in a path is kept to one argument, which is nearly always what
//! its author meant. Other wildcards keep their reach where a glob can say that.

use super::{
    remarks::{LineRemarks, RemarkKind},
    rule::{FieldValue, Key, Match, as_glob},
    sudoers::Command,
    wildcards::{self, Piece},
};
use host::{
    paths::{self, PathWalk, naming},
    programs,
};
use policy::{Action, yaml::scalar};
use std::{
    fs,
    io::Read,
    path::{Path, PathBuf},
};

/// At most this many files are examined for one pattern.
const MAX_FILES: usize = 20_000;

const ONE_ARGUMENT: &str = "here a word with `*` takes one argument without `..`, where sudo also \
    takes `..`, a second file or further options";
const NO_DOT_DOT: &str = "here no wildcard takes `..` in a path";

/// The error names what rules cannot express.
pub fn convert(
    command: &Command,
    action: Action,
    remarks: &mut LineRemarks,
) -> Result<Match, String> {
    let program = &*command.program;
    if command.has_digest {
        return Err(format!("the digest of {program}"));
    }
    let edits = program == "sudoedit" || program.ends_with("/sudoedit");
    let mut found = match program {
        "ALL" => Match::default(),
        "list" => return Err("`list`, the right to run `sudo -l -U`".into()),
        _ if edits => Match::of(Key::Command, vec![FieldValue::literal("sudoedit")]),
        _ if !program.starts_with(['/', '^']) => {
            return Err(format!("{program}, which is no full path"));
        }
        _ => programs(program, action, remarks)?,
    };
    if let Some(args) = &command.args {
        found = found.and(&match edits {
            true if !args.starts_with('^') && args != "\"\"" => edited_files(args, action, remarks),
            _ => arguments(command, args, action, remarks)?,
        });
    }
    // Loading refuses some values, such as a directory without its last slash.
    for (key, value) in
        found.fields.iter().flat_map(|(key, values)| values.iter().map(move |value| (key, value)))
    {
        let rule =
            format!("{{action: {action}, match: {{{}: {}}}}}", key.word(), scalar(&value.pattern));
        policy::request::parse(&format!("version: 2\nrules: [{rule}]"))
            .map_err(|error| format!("{program} ({})", error.message))?;
    }
    Ok(found)
}

fn regex_value(regex: &str, example: Option<&str>) -> FieldValue {
    FieldValue::new(format!("~{regex}"), example)
}

fn posix_regex(pattern: &str) -> Result<String, String> {
    wildcards::from_posix(pattern).ok_or_else(|| format!("the regular expression {pattern}"))
}

fn programs(pattern: &str, action: Action, remarks: &mut LineRemarks) -> Result<Match, String> {
    let mut pieces = wildcards::pieces(pattern);
    if pattern.ends_with('/') {
        pieces.push(Piece::Star);
    }
    let (regex, example, files) = if let Some(body) = pattern.strip_prefix('^') {
        let regex = posix_regex(pattern)?;
        let start = body.split(|c| "\\.[(*+?{|$".contains(c)).next().unwrap_or_default();
        let own_dir = start.rsplit_once('/').map(|(dir, _)| dir).filter(|dir| dir.starts_with('/'));
        let dirs = naming::SYSTEM_DIRS.into_iter().chain(own_dir);
        let files = matching(dirs.flat_map(|dir| entries(Path::new(dir))), &regex);
        (regex, None, files)
    } else if let Some(path) = wildcards::literal(&pieces) {
        return Ok(Match::of(Key::Command, vec![program_at(&path, action, remarks)]));
    } else {
        let skips_hidden = !pattern.ends_with('/');
        (
            path_regex(&pieces, action, skips_hidden),
            wildcards::example(&pieces),
            files_for(&pieces, skips_hidden),
        )
    };
    let compiled =
        policy::regex(&regex).map_err(|error| format!("{pattern} ({})", error.message))?;
    let mut values = vec![regex_value(&regex, example.as_deref())];
    // Rules see a program where its links lead, which the pattern may not match.
    for path in files.iter().filter(|path| path.is_file()) {
        if !compiled.is_match(&naming::identity_at(path, &PathWalk::new(path))) {
            values.extend(path.to_str().map(|path| program_at(path, action, remarks)));
        }
    }
    if values.len() > 1 {
        let remark = format!(
            "the links that {pattern} matches on this host are listed one by one, so import again when they change"
        );
        remarks.add(RemarkKind::Note, remark);
    }
    let mut found = Match::of(Key::Command, values);
    // sudo's paths never stand for editing files.
    if naming::system_paths(b"sudoedit").iter().any(|path| compiled.is_match(paths::to_bytes(path)))
    {
        found.except.insert(Key::Command, vec![FieldValue::literal("sudoedit")]);
    }
    Ok(found)
}

fn program_at(text: &str, action: Action, remarks: &mut LineRemarks) -> FieldValue {
    let (path, walk) = (Path::new(text), PathWalk::new(Path::new(text)));
    // A rule does not follow such a link, and would match nothing.
    if walk.check_links(paths::is_root).is_err()
        && let Some(target) = walk.resolved.to_str().filter(|target| *target != text)
    {
        let kind = if action == Action::Allow { RemarkKind::Stricter } else { RemarkKind::Wider };
        remarks.add(
            kind,
            format!(
                "a user can change a link in {text}, so the rule is for its present target only"
            ),
        );
        return program_at(target, action, remarks);
    }
    let (command, identity) = (naming::command_at(path, &walk), naming::identity_at(path, &walk));
    // A denial of the path would take in every other link to its file, as psql is for dropdb.
    if action == Action::Deny
        && command != identity
        && !programs::is_shell(&command)
        && let Ok(identity) = str::from_utf8(&identity)
    {
        return regex_value(&format!("^{}$", regex_syntax::escape(identity)), Some(text));
    }
    let is_script = || {
        let mut start = [0; 2];
        path.is_file()
            && fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
            && start == *b"#!"
    };
    if action == Action::Allow
        && walk.check_only_changeable_by(paths::is_root).is_err()
        && is_script()
    {
        remarks.add(
            RemarkKind::Stricter,
            format!("the script {text} is denied to a user who can change or replace it"),
        );
    }
    let value = FieldValue::literal(text);
    FieldValue { pattern: value.pattern.replace(' ', "\\ "), ..value }
}

fn components(pieces: &[Piece]) -> impl Iterator<Item = &[Piece]> {
    pieces.split(|piece| *piece == Piece::Literal('/')).filter(|part| !part.is_empty())
}

/// The expression for one component of a path. As in a shell, a wildcard may skip hidden files.
fn component_regex(part: &[Piece], stops: &str, skips_hidden: bool) -> String {
    let visible = || wildcards::to_regex(&wildcards::pieces("[!.]*"), stops);
    match part {
        [Piece::Star] if skips_hidden => visible(),
        [Piece::Star, rest @ ..] if skips_hidden => {
            format!("({})?{}", visible(), wildcards::to_regex(rest, stops))
        }
        [first @ Piece::Set { .. }, rest @ ..] if skips_hidden => {
            wildcards::to_regex(std::slice::from_ref(first), &format!("{stops}."))
                + &wildcards::to_regex(rest, stops)
        }
        _ => wildcards::to_regex(part, stops),
    }
}

/// A glob of ours would also match in subdirectories, so a path with wildcards becomes an expression.
fn path_regex(pieces: &[Piece], action: Action, skips_hidden: bool) -> String {
    let fixed = Vec::from_iter(components(pieces).map_while(wildcards::literal));
    let dir = PathWalk::new(&Path::new("/").join(fixed.join("/"))).resolved;
    // A program that is called by a false name has that name after a colon.
    let stops = if action == Action::Allow { "/:" } else { "/" };
    let rest = components(pieces)
        .skip(fixed.len())
        .map(|part| format!("/{}", component_regex(part, stops, skips_hidden)));
    let dir =
        Vec::from_iter(dir.to_string_lossy().trim_end_matches('/').chars().map(Piece::Literal));
    format!("^{}{}$", wildcards::to_regex(&dir, ""), String::from_iter(rest))
}

fn entries(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn matching(files: impl Iterator<Item = PathBuf>, regex: &str) -> Vec<PathBuf> {
    let Ok(regex) = policy::regex(regex) else { return Vec::new() };
    let mut found =
        Vec::from_iter(files.take(MAX_FILES).filter(|path| regex.is_match(paths::to_bytes(path))));
    found.sort();
    found.dedup();
    found
}

/// The files of this host that a path with wildcards matches.
fn files_for(pieces: &[Piece], skips_hidden: bool) -> Vec<PathBuf> {
    components(pieces).fold(vec!["/".into()], |dirs, part| match wildcards::literal(part) {
        Some(name) => dirs.iter().map(|dir| dir.join(&name)).collect(),
        None => matching(
            dirs.iter().flat_map(|dir| entries(dir)),
            &format!("/{}$", component_regex(part, "/", skips_hidden)),
        ),
    })
}

/// The words of `line` as a shell has to be given them.
pub fn shell_line(line: &str) -> String {
    let quoted = |word: &str| match word
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "/._-+=:,@".contains(c))
    {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    };
    Vec::from_iter(line.split(' ').map(quoted)).join(" ")
}

/// The pattern exactly as sudo matches it.
fn joined_arguments(pieces: &[Piece], stops: &str) -> Match {
    let example = wildcards::example(pieces).map(|line| shell_line(&line));
    let regex = format!("^{}$", wildcards::to_regex(pieces, stops));
    Match::of(Key::Args, vec![regex_value(&regex, example.as_deref())])
}

fn arguments(
    command: &Command,
    args: &str,
    action: Action,
    remarks: &mut LineRemarks,
) -> Result<Match, String> {
    let (name, pieces) =
        (command.program.rsplit('/').next().unwrap_or_default(), wildcards::pieces(args));
    if args == "\"\"" {
        return Ok(Match::of(Key::Args, vec![FieldValue::literal("")]));
    }
    if pieces == [Piece::Star] {
        return Ok(Match::default());
    }
    let mut if_allowed = |lead| {
        if action == Action::Allow {
            remarks.add_to_list(RemarkKind::Stricter, lead, &format!("{name} {args}"));
        }
    };
    if args.starts_with('^') {
        if_allowed(NO_DOT_DOT);
        return Ok(Match::of(Key::Args, vec![regex_value(&posix_regex(args)?, None)]));
    }
    let words = Vec::from_iter(pieces.split(|piece| *piece == Piece::Literal(' ')));
    // After these options, the rest is often one argument with spaces in it.
    let takes_a_line = |word: &&[Piece]| {
        wildcards::literal(word).is_some_and(|word| {
            programs::is_listed("-c -lc -ec -e --command --execute", word.as_bytes())
        })
    };
    let may_have_spaces = command.has_escaped_space || words.iter().rev().skip(2).any(takes_a_line);
    let globs: Option<Vec<String>> =
        words.iter().map(|word| wildcards::to_glob(word).filter(|glob| !glob.is_empty())).collect();
    let Some(mut globs) = globs.filter(|_| !may_have_spaces || action == Action::Deny) else {
        if wildcards::literal(&pieces).is_none() {
            if_allowed(NO_DOT_DOT);
        }
        return Ok(joined_arguments(&pieces, ""));
    };
    // A deny rule already matches as sudo does.
    let open = words
        .iter()
        .zip(&mut globs)
        .enumerate()
        .filter(|(_, (word, _))| action == Action::Allow && wildcards::literal(word).is_none());
    for (position, (word, glob)) in open {
        let stars = word.iter().filter(|piece| **piece == Piece::Star).count();
        let ends_the_line = position + 1 == words.len() && word.last() == Some(&Piece::Star);
        let takes_more = ends_the_line && !word.contains(&Piece::Literal('/'));
        if glob == "*" {
            *glob += " **";
        } else if takes_more {
            *glob += " **";
            if_allowed(if stars == 1 { NO_DOT_DOT } else { ONE_ARGUMENT });
        } else if stars > 0 {
            if_allowed(ONE_ARGUMENT);
        }
    }
    let example = wildcards::example(&pieces).map(|line| shell_line(&line));
    Ok(Match::of(Key::Args, vec![FieldValue::new(as_glob(globs.join(" ")), example.as_deref())]))
}

/// In the arguments of sudoedit, no wildcard matches a slash.
fn edited_files(args: &str, action: Action, remarks: &mut LineRemarks) -> Match {
    let pieces = wildcards::pieces(args);
    if !args.starts_with('/') {
        let effect =
            if action == Action::Allow { "may permit nothing" } else { "denies all editing" };
        remarks.add(
            RemarkKind::Stricter,
            format!("rules see the full path of each edited file, so `sudoedit {args}` {effect}"),
        );
        if action == Action::Deny {
            return Match::default();
        }
    }
    let glob = wildcards::to_glob(&pieces).filter(|_| !args.contains(' ') && args.starts_with('/'));
    let Some(glob) = glob.filter(|_| action == Action::Allow || !pieces.contains(&Piece::Star))
    else {
        if action == Action::Allow && wildcards::literal(&pieces).is_none() {
            remarks.add_to_list(RemarkKind::Stricter, NO_DOT_DOT, &format!("sudoedit {args}"));
        }
        return joined_arguments(&pieces, "/");
    };
    let example = wildcards::example(&pieces).map(|line| shell_line(&line));
    let mut found = Match::of(Key::Args, vec![FieldValue::new(&glob, example.as_deref())]);
    if let Some(star) = pieces.iter().position(|piece| *piece == Piece::Star) {
        remarks.add_to_list(RemarkKind::Stricter, ONE_ARGUMENT, &format!("sudoedit {args}"));
        // The exception is for every path that has one slash more.
        let slashes = pieces[star..].iter().filter(|piece| **piece == Piece::Literal('/')).count();
        let deeper =
            wildcards::to_glob(&pieces[..=star]).unwrap_or_default() + &"/*".repeat(slashes + 1);
        found.except.insert(Key::Args, vec![FieldValue::new(deeper, None)]);
    }
    found
}
