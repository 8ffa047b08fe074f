//! The `Match` blocks that close sshd's ways round the login shell for supervised users.

use super::{
    config_files::{self, Directive},
    effective::{LineKind, SshdSettings, can_change, expand},
};
use crate::setup::installation::enabled_users;
use base::error::{Context, Result};
use host::{accounts, root_files::RootPath};
use nix::unistd::{Group, User};
use std::collections::{BTreeMap, BTreeSet};

const HEADER: &str = "\
# Written by `sessionctl sshd`. For supervised users, it turns off what sshd would run without their
# login shell. It repeats this host's AuthorizedKeys and AuthorizedPrincipals settings for them, so run
# that command again after you change those. Do not edit it.
";
/// sshd starts ~/.ssh/rc and xauth through a /bin/sh of its own.
const ALWAYS: &str = "    PermitUserRC no\n    X11Forwarding no\n";

/// A setting of the site for keys that cannot simply be repeated for everybody.
struct Exception {
    /// Whether `sshd -T` shows it for a user. It does not if it depends on the connection.
    is_known_by_user: bool,
    /// A `Match` criterion that nobody meets to whom the setting may apply.
    others: Option<String>,
}

impl Exception {
    fn of((conditions, directive): (Vec<String>, Directive)) -> Option<Self> {
        let starts = ["authorizedkeys", "authorizedprincipals", "trustedusercakeys"];
        starts.iter().find(|start| directive.key.starts_with(**start))?;
        // `sshd -T` does not show where a name with a space ends.
        let is_unreadable = directive.key.ends_with("file")
            && directive.words().any(|name| name.contains([' ', '\'', '\\']));
        let is_about_users =
            |pair: &[String]| ["user", "group"].contains(&&*pair[0].to_lowercase());
        let others = conditions
            .chunks_exact(2)
            .find(|pair| is_about_users(pair) && !pair[1].contains(['!', '\'', '\\']));
        (is_unreadable || !conditions.is_empty()).then(|| Self {
            is_known_by_user: !is_unreadable && conditions.chunks(2).all(is_about_users),
            others: others
                .map(|pair| format!(" {} \"*,!{}\"", pair[0], pair[1].replace(',', ",!"))),
        })
    }
}

/// The criteria that avoid all of `exceptions`, if there are such.
fn avoiding<'a>(exceptions: impl Iterator<Item = &'a Exception>) -> Option<String> {
    let criteria: Option<BTreeSet<_>> = exceptions.map(|one| one.others.as_deref()).collect();
    criteria.map(String::from_iter)
}

/// The text of our file, or `None` if nobody is supervised. `main` is the text of sshd's main file.
pub fn text(main: &str, supervised_groups: &[String]) -> Result<Option<String>> {
    let groups =
        Vec::from_iter(supervised_groups.iter().flat_map(|name| Group::from_name(name)).flatten());
    let enabled = enabled_users();
    let names = enabled.iter().chain(groups.iter().flat_map(|group| &group.mem));
    let site = config_files::without_our_file(main);
    let exceptions =
        Vec::from_iter(config_files::site_directives().into_iter().filter_map(Exception::of));
    let members = Vec::from_iter(names.flat_map(|name| accounts::existing(name)));
    if members.is_empty() && groups.is_empty() {
        return Ok(None);
    }
    let global = SshdSettings::read(None, Some(&site))?;
    let mut users_by_lines: BTreeMap<String, Vec<String>> = BTreeMap::new();
    // A group's members may change, so its block serves them wherever it can.
    let needs_own_block = |user: &&User| !exceptions.is_empty() || enabled.contains(&user.name);
    for user in members.iter().filter(needs_own_block) {
        let own =
            (!exceptions.is_empty()).then(|| SshdSettings::read(Some(&user.name), Some(&site)));
        let lines =
            key_lines(own.transpose()?.as_ref().unwrap_or(&global), std::slice::from_ref(user))?;
        users_by_lines.entry(lines).or_default().push(user.name.clone());
    }
    let mut text = HEADER.to_owned();
    let where_known = avoiding(exceptions.iter().filter(|one| !one.is_known_by_user));
    for (lines, names) in users_by_lines {
        text += &block("User", names, &lines, where_known.as_deref())?;
    }
    if !groups.is_empty() {
        let names = groups.into_iter().map(|group| group.name).collect();
        let where_global = avoiding(exceptions.iter());
        text += &block("Group", names, &key_lines(&global, &members)?, where_global.as_deref())?;
    }
    Ok(Some(text))
}

/// The `key_lines` apply only where the `further` criteria are met too, and nowhere without any.
fn block(
    criterion: &str,
    mut names: Vec<String>,
    key_lines: &str,
    further: Option<&str>,
) -> Result<String> {
    if let Some(name) = names
        .iter()
        .find(|name| name.contains(|c: char| c.is_control() || "\"'\\,*?!#".contains(c)))
    {
        bail!("sshd's configuration cannot hold the name `{name}`");
    }
    names.sort();
    names.dedup();
    let head = format!("Match {criterion} \"{}\"", names.join(","));
    Ok(match further.filter(|_| !key_lines.is_empty()) {
        None => format!("\n{head}\n{ALWAYS}"),
        Some("") => format!("\n{head}\n{ALWAYS}{key_lines}"),
        Some(further) => format!("\n{head}\n{ALWAYS}{head}{further}\n{key_lines}"),
    })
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
