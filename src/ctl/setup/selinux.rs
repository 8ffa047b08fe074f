//! Checks that SELinux lets the wrapper supervise a user.
//!
//! The wrapper runs in the SELinux domain of the login. The domain of a confined SELinux user, such
//! as `user_u` or `staff_u`, lacks root's capabilities even in a setuid program.

use crate::findings::Findings;
use base::error::Result;
use host::{
    accounts,
    selinux::{self, Mode, UNCONFINED_USER},
};
use std::{fs, path::Path};

const DIRECTORY: &str = "/etc/selinux";
const DEFAULT_LOGIN: &str = "__default__";

/// The text of the file that maps logins to SELinux users, for the policy in use.
fn read_mappings() -> Option<String> {
    let config = fs::read_to_string(Path::new(DIRECTORY).join("config")).ok()?;
    let policy =
        config.lines().filter_map(|line| line.trim().strip_prefix("SELINUXTYPE=")).next_back()?;
    fs::read_to_string(Path::new(DIRECTORY).join(policy.trim()).join("seusers")).ok()
}

/// As in libselinux, a line for the name wins over the first line for a group, and that over the default.
fn mapped_user<'a>(mappings: &'a str, name: &str, groups: &[String]) -> Option<&'a str> {
    let find = |is_wanted: &dyn Fn(&str) -> bool| {
        mappings.lines().find_map(|line| {
            let mut fields = line.trim().split(':');
            is_wanted(fields.next()?).then(|| fields.next())?
        })
    };
    let is_group = |login: &str| groups.iter().any(|group| login.strip_prefix('%') == Some(group));
    find(&|login| login == name)
        .or_else(|| find(&is_group))
        .or_else(|| find(&|login| login == DEFAULT_LOGIN))
}

/// Says why the policy keeps this user from being supervised, if it does.
fn problem(name: &str) -> Option<String> {
    let (mappings, groups) = (read_mappings().unwrap_or_default(), accounts::groups_of(name));
    match mapped_user(&mappings, name, &groups.unwrap_or_default()) {
        Some(UNCONFINED_USER) => None,
        Some(user) => Some(format!(
            "SELinux maps {name} to {user}, under which the wrapper lacks the privileges to supervise a login"
        )),
        None => Some(format!("it is unknown to which SELinux user {name} is mapped")),
    }
}

fn remedy(name: &str) -> String {
    format!(
        "run `semanage login -a -s {UNCONFINED_USER} {name}`, and see \"SELinux and AppArmor\" in install.md"
    )
}

/// `enable` needs this, since its trial login runs in the administrator's SELinux domain.
pub fn check_user(name: &str) -> Result<()> {
    match (selinux::mode() == Mode::Enforcing).then(|| problem(name)).flatten() {
        Some(problem) => bail!("{problem}; {}", remedy(name)),
        None => Ok(()),
    }
}

/// `covers_directory` says that users who cannot be listed are supervised too.
pub fn inspect(findings: &mut Findings, users: &[String], covers_directory: bool) {
    let mode = selinux::mode();
    if mode == Mode::Disabled {
        return;
    }
    let names = users.iter().map(String::as_str).chain(covers_directory.then_some(DEFAULT_LOGIN));
    let problems = Vec::from_iter(names.filter_map(|name| Some((name, problem(name)?))));
    if problems.is_empty() {
        findings.ok(format_args!("SELinux maps each supervised user to {UNCONFINED_USER}"));
    }
    for (name, problem) in problems {
        match mode {
            Mode::Enforcing => findings.fail(problem, &remedy(name)),
            _ => {
                findings.warn(format_args!("{problem} once the policy is enforced"), &remedy(name))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_comes_before_a_group_and_a_group_before_the_default() {
        let mappings = "# ann:guest_u\n__default__:user_u:s0\n%wheel:staff_u:s0\n%ops:sysadm_u\n ann:unconfined_u:s0\n";
        let groups = ["ops".into(), "wheel".into()];
        assert_eq!(mapped_user(mappings, "ann", &groups), Some("unconfined_u"));
        assert_eq!(mapped_user(mappings, "bob", &groups), Some("staff_u"));
        assert_eq!(mapped_user(mappings, "bob", &[]), Some("user_u"));
        assert_eq!(mapped_user("", "bob", &[]), None);
    }
}
