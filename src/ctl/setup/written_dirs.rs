//! Checks that the account as which a rule writes can write to the rule's directories.

use crate::{files::Files, findings::Findings};
use base::text::sanitized;
use host::accounts;
use nix::unistd::{AccessFlags, faccessat};
use policy::{CommandField, RuleSources, Rules};
use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

pub fn inspect(findings: &mut Findings, files: &Files) {
    // `check` has already reported any error in these.
    let Ok(authd) = files.authd() else { return };
    let Ok(rules) =
        Rules::load(&files.policy.clone().unwrap_or(authd.policy()), &mut RuleSources::on_disk())
    else {
        return;
    };
    let mut seen = BTreeSet::new();
    for rule in &rules.policy.rules {
        let dirs = rule
            .confine
            .iter()
            .flat_map(|confine| &confine.write)
            .filter(|dir| dir.starts_with('/'));
        let targets = Vec::from_iter(rule.literals(CommandField::RunAs).map(sanitized));
        // Of several accounts, each may be meant for one of the directories.
        let [name] = &targets[..] else { continue };
        if ["root", "0"].contains(&&**name) || name.contains(':') {
            continue;
        }
        for dir in dirs.filter(|dir| seen.insert((name.clone(), *dir))) {
            if let Some((why, remedy)) = obstacle(name, dir.as_ref()) {
                findings.warn(
                    format_args!("rule `{}` writes to {dir} as {name}, but {why}", rule.name),
                    &remedy,
                );
            }
        }
    }
}

/// Why the account cannot work in the directory or in one directly below it, and the remedy.
fn obstacle(name: &str, dir: &Path) -> Option<(String, String)> {
    let account = name.parse().map_or_else(|_| accounts::existing(name).ok(), accounts::by_uid);
    let Some(account) = account else {
        return Some((
            "there is no such account".into(),
            "create it, or name another in the rule".into(),
        ));
    };
    if !dir.exists() {
        return Some((
            "that does not exist".into(),
            format!("install -d -o {name} {}", dir.display()),
        ));
    }
    let entries = dir.read_dir().into_iter().flatten().flatten();
    let below = entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .map(|entry| entry.path());
    let places: Vec<PathBuf> = [dir.into()]
        .into_iter()
        .chain(below.filter(|path| !path.ends_with("lost+found")))
        .collect();
    let credentials = accounts::credentials(&account.name, account.uid, account.gid).ok()?;
    let _account_rights = credentials.use_for_file_access().ok()?;
    let may_write = |path: &&PathBuf| {
        faccessat(nix::fcntl::AT_FDCWD, *path, AccessFlags::W_OK, nix::fcntl::AtFlags::AT_EACCESS)
            .is_ok()
    };
    let closed = places.iter().find(|path| !may_write(path))?;
    Some((
        format!("{name} cannot write to {}", closed.display()),
        format!("chown -R {name} {}", dir.display()),
    ))
}
