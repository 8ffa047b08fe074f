//! The `Match` blocks that close sshd's ways round the login shell for supervised users.

use super::{
    config_files::{self, Directive},
    effective::{LineKind, SshdSettings, can_change, expand},
};
use crate::{
    base::error::{Context, Result},
    ctl::setup::installation::enabled_users,
    host::{accounts, root_files::RootPath},
};
use nix::unistd::{Group, User};
use std::collections::BTreeMap;

const HEADER: &str = "\
# Written by `sessionctl sshd`. For supervised users, it turns off what sshd would run without their
# login shell. It repeats this host's AuthorizedKeys and AuthorizedPrincipals settings for them, so run
# that command again after you change those. Do not edit it.
";
/// sshd starts ~/.ssh/rc and xauth through a /bin/sh of its own.
const ALWAYS: &str = "    PermitUserRC no\n    X11Forwarding no\n";

/// What the site's own settings for keys depend on. Ours can repeat only what is known beforehand.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum KeySettings {
    SameForAll,
    ByUser,
    Unknown,
}

fn key_settings() -> KeySettings {
    let of_directive = |(conditions, directive): (Vec<String>, Directive)| {
        let words = Vec::from_iter(
            conditions
                .iter()
                .flat_map(|line| line.split([' ', '\t', '=']))
                .filter(|word| !word.is_empty()),
        );
        let is_about_users = |word: &&str| ["user", "group"].contains(&&*word.to_lowercase());
        let is_about_keys = ["authorizedkeys", "authorizedprincipals", "trustedusercakeys"]
            .iter()
            .any(|start| directive.key.starts_with(start));
        match directive.key.ends_with("file") && directive.value.contains(['"', '\'', '\\']) {
            _ if !is_about_keys => KeySettings::SameForAll,
            // `sshd -T` does not show where a name with a space ends.
            true if directive.words().count() != directive.value.matches('"').count() / 2 => {
                KeySettings::Unknown
            }
            _ if words.is_empty() => KeySettings::SameForAll,
            _ if words.iter().step_by(2).all(is_about_users) => KeySettings::ByUser,
            _ => KeySettings::Unknown,
        }
    };
    config_files::site_directives()
        .into_iter()
        .map(of_directive)
        .max()
        .unwrap_or(KeySettings::SameForAll)
}

/// The text of our file, or `None` if nobody is supervised. `main` is the text of sshd's main file.
pub fn text(main: &str, supervised_groups: &[String]) -> Result<Option<String>> {
    let groups =
        Vec::from_iter(supervised_groups.iter().flat_map(|name| Group::from_name(name)).flatten());
    let names =
        enabled_users().into_iter().chain(groups.iter().flat_map(|group| group.mem.clone()));
    let (site, key_settings) = (config_files::without_our_file(main), key_settings());
    let members = Vec::from_iter(names.flat_map(|name| accounts::existing(&name)));
    if members.is_empty() && groups.is_empty() {
        return Ok(None);
    }
    let global = SshdSettings::read(None, Some(&site))?;
    let mut users_by_lines: BTreeMap<String, Vec<String>> = BTreeMap::new();
    // A group's members may change, so its block serves them wherever it can.
    let own_blocks = match key_settings {
        KeySettings::ByUser => Vec::from_iter(members.iter().map(|user| user.name.clone())),
        _ => enabled_users(),
    };
    for user in members.iter().filter(|user| own_blocks.contains(&user.name)) {
        let users = std::slice::from_ref(user);
        let lines = match key_settings {
            KeySettings::SameForAll => key_lines(&global, users)?,
            KeySettings::ByUser => {
                key_lines(&SshdSettings::read(Some(&user.name), Some(&site))?, users)?
            }
            KeySettings::Unknown => String::new(),
        };
        users_by_lines.entry(lines).or_default().push(user.name.clone());
    }
    let mut text = HEADER.to_owned();
    for (lines, names) in users_by_lines {
        text += &block("User", names, &lines)?;
    }
    if !groups.is_empty() {
        let lines = if key_settings == KeySettings::SameForAll {
            key_lines(&global, &members)?
        } else {
            String::new()
        };
        text += &block("Group", groups.into_iter().map(|group| group.name).collect(), &lines)?;
    }
    Ok(Some(text))
}

fn block(criterion: &str, mut names: Vec<String>, key_lines: &str) -> Result<String> {
    if let Some(name) = names
        .iter()
        .find(|name| name.contains(|c: char| c.is_control() || "\"'\\,*?!#".contains(c)))
    {
        bail!("sshd's configuration cannot hold the name `{name}`");
    }
    names.sort();
    names.dedup();
    Ok(format!("\nMatch {criterion} \"{}\"\n{ALWAYS}{key_lines}", names.join(",")))
}

/// The settings that pass each file which one of the users can change through `filter-keys`.
fn key_lines(settings: &SshdSettings, users: &[User]) -> Result<String> {
    let is_theirs = |name: &&str| {
        !name.starts_with('/')
            || name.contains("%h")
            || users.iter().any(|user| can_change(user, &expand(name, user)))
    };
    let split =
        |kind| -> (Vec<_>, Vec<_>) { settings.files(kind).into_iter().partition(is_theirs) };
    let filters_keys = !split(LineKind::Keys).0.is_empty();
    let mut lines = String::new();
    // Before OpenSSH 9.4, a command for principals is ignored if it follows one for keys.
    for kind in [LineKind::Principals, LineKind::Keys] {
        let ((theirs, roots), key) = (split(kind), format!("    Authorized{kind:?}"));
        if !theirs.is_empty() {
            // For principals, sshd would take `none` for a file in the home directory.
            let files = if roots.is_empty() { "/nonexistent".into() } else { roots.join(" ") };
            let command = filter_command(settings, kind, &theirs)?;
            lines += &format!("{key}File {files}\n{key}Command {command}\n{key}CommandUser root\n");
        } else if let Some((command, _)) = settings.command(kind).filter(|_| filters_keys) {
            lines += &format!("{key}Command {command}\n");
        }
    }
    Ok(lines)
}

fn filter_command(settings: &SshdSettings, kind: LineKind, files: &[&str]) -> Result<String> {
    let sessionctl = std::env::current_exe().context("cannot find this program")?;
    let sessionctl =
        RootPath::checked(&sessionctl).context("others than root can replace this program")?;
    let Some(sessionctl) =
        sessionctl.to_str().filter(|path| !path.contains([' ', '\t', '\n', '"', '\'', '\\']))
    else {
        bail!("sshd's configuration cannot hold the path {}", sessionctl.display());
    };
    let mut words = vec![format!("{sessionctl} filter-keys --user=%u")];
    words.extend((kind == LineKind::Keys).then(|| "--key=%k".into()));
    words.extend((!settings.is("strictmodes", "no")).then(|| "--strict-modes".into()));
    words.extend(files.iter().map(|name| format!("--file={name}")));
    // sshd has room for one command, so ours runs the site's.
    if let Some((command, user)) = settings.command(kind) {
        words.push(format!("--command-user={user} -- {command}"));
    }
    Ok(words.join(" "))
}
