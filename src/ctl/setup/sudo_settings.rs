//! Checks for sudo settings that bypass the gate, or under which a permitted command does not work
//! as it does outside a supervised login.

use crate::{files::Files, findings::Findings, rules::explain, sudo_listing::SudoListing};
use base::text::sanitized;
use command::variables;
use daemon_config::authd::Method;
use host::{gate, writable_dirs::SUDO_IO_LOGS};
use policy::{Action, RuleSources, Rules, request::CommandRequest};
use rpc::proto::{Exec, Login, Variable};
use std::{collections::BTreeMap, path::Path};

const DEFAULT_MAILER: &str = "/usr/sbin/sendmail";
const SEND_MAIL: [&str; 6] =
    ["mail_always", "mail_all_cmnds", "mail_badpass", "mail_no_host", "mail_no_perms", "MAIL:"];

/// What goes wrong, and its remedy.
type Problem = (String, &'static str);

/// The directory under which sudo logs a user's input or output, if it does so on this host.
pub fn io_log_dir(user: &str) -> Option<String> {
    let listing = SudoListing::of(user);
    let logs = ["log_output", "log_input", "LOG_OUTPUT:", "LOG_INPUT:"];
    if !logs.iter().any(|name| listing.is_set(name)) || listing.is_set("log_servers") {
        return None;
    }
    let dir = listing.values("iolog_dir").pop().unwrap_or(SUDO_IO_LOGS);
    // sudo creates the directories from the first one that has an escape such as `%{user}`.
    Some(Vec::from_iter(dir.split('/').take_while(|part| !part.contains('%'))).join("/"))
}

pub fn inspect(findings: &mut Findings, users: &[String], files: &Files) {
    super::sudo_rs::inspect(findings);
    let authd = files.authd().ok().filter(|authd| !authd.uses(Method::Tacacs));
    let path = files.policy.clone().or(authd.map(|authd| authd.policy()));
    let rules = path.and_then(|path| Rules::load(&path, &mut RuleSources::on_disk()).ok());
    let (mut errors, mut warnings) = <(BTreeMap<_, Vec<&str>>, BTreeMap<_, Vec<&str>>)>::default();
    for user in users {
        let listing = &SudoListing::of(user);
        for problem in past_the_gate(listing) {
            errors.entry(problem).or_default().push(user);
        }
        let mut problems = in_how_commands_start(listing);
        problems.extend(in_the_environment(listing, rules.as_ref()));
        problems.extend(in_mailing(listing, user, files));
        for problem in problems {
            warnings.entry(problem).or_default().push(user);
        }
    }
    let describe =
        |what, users: Vec<&str>| format!("sudo: {what}; that is so for {}", users.join(", "));
    for ((what, remedy), users) in errors {
        findings.fail(describe(what, users), remedy);
    }
    for ((what, remedy), users) in warnings {
        findings.warn(describe(what, users), remedy);
    }
}

fn that_apply<const N: usize>(cases: [(bool, &str, &'static str); N]) -> Vec<Problem> {
    let applying = cases.into_iter().filter(|(applies, ..)| *applies);
    applying.map(|(_, what, remedy)| (what.into(), remedy)).collect()
}

fn past_the_gate(listing: &SudoListing) -> Vec<Problem> {
    let services = ["pam_service", "pam_login_service", "pam_askpass_service"];
    let mut services = services.iter().flat_map(|name| listing.values(name));
    that_apply([
        (
            listing.is_turned_off("pam_acct_mgmt"),
            "with `!pam_acct_mgmt`, sudoedit gets past the gate, and with `!pam_session` too, every command does",
            "remove that setting from sudoers",
        ),
        (
            services.any(|service| !gate::installed_services().any(|known| known == service)),
            "`pam_service`, `pam_login_service` or `pam_askpass_service` names a service that the gate does not look after",
            "remove that setting from sudoers",
        ),
    ])
}

fn in_how_commands_start(listing: &SudoListing) -> Vec<Problem> {
    let any_is_set = |names: &[&str]| names.iter().any(|name| listing.is_set(name));
    // With `*`, sudo changes the root only for `-R`, which needs a rule for sudo itself.
    let roots = [listing.values("runchroot"), listing.values("CHROOT")].concat();
    that_apply([
        (
            // A process can have only one tracer, which is the supervisor.
            any_is_set(&["intercept", "log_subcmds", "INTERCEPT:"])
                && listing.value("intercept_type") != Some("dso"),
            "`intercept` and `log_subcmds` cannot trace in a supervised login, so sudo runs nothing",
            "add `Defaults intercept_type=dso` to sudoers, or remove both and let the rules do their job",
        ),
        (
            listing.values("runas_default").iter().any(|user| !["root", "#0"].contains(user)),
            "`runas_default` is not root, but the rules take sudo and sudoedit without `-u` to act as root",
            "remove that setting from sudoers, and have users give `-u`",
        ),
        (
            roots.iter().any(|root| !["*", "/"].contains(root)),
            "under `runchroot` or `CHROOT=`, a program is denied unless a rule has its path as seen from outside",
            "remove that setting from sudoers, and give the rule `confine`",
        ),
        (
            listing.is_set("stay_setuid"),
            "under `stay_setuid`, a shell script goes back to the login user, so its rule's `starts` does not apply",
            "remove that setting from sudoers",
        ),
        (
            any_is_set(&["role", "type", "ROLE", "TYPE"]),
            "with an SELinux `role` or `type`, sudo starts each command through its `sesh`, which needs a rule",
            "remove that setting from sudoers, or add a rule for sesh",
        ),
    ])
}

/// Whether the `env` at the top of the rules accepts this entry of a list in sudoers.
fn every_rule_accepts(rules: &Rules, entry: &str) -> bool {
    let (name, value) = variables::split(entry.as_bytes());
    let variable =
        Variable { name: name.into(), value: value.into(), by_user: true, ..Variable::default() };
    let exec = &Exec { env: vec![variable], ..Exec::default() };
    let login = &Login::default();
    CommandRequest::of(login, exec).sets_only_accepted_variables(rules)
}

/// `rules` are the local ones, unless a server decides.
fn in_the_environment(listing: &SudoListing, rules: Option<&Rules>) -> Vec<Problem> {
    if rules.is_some_and(|rules| rules.policy.default_action == Action::Allow) {
        return Vec::new();
    }
    let is_named = |entry| rules.is_some_and(|rules| every_rule_accepts(rules, entry));
    let mut kept = [listing.entries("env_keep"), listing.entries("env_check")].concat();
    kept.retain(|entry| !variables::usually_needs_no_name(entry.as_bytes()) && !is_named(entry));
    let keeps_path = listing.is_set("exempt_group")
        || listing.is_turned_off("secure_path")
        || (listing.has_defaults() && listing.value("secure_path").is_none());
    that_apply([
        (
            listing.is_turned_off("env_reset"),
            "`!env_reset` passes on all of a user's variables, so a command is denied unless its rule names them",
            "remove that setting from sudoers, and list what is needed in `env_keep`",
        ),
        (
            !kept.is_empty(),
            &format!(
                "`env_keep` or `env_check` passes on {}, so a user who has one is denied each command whose rule does not name it",
                sanitized(kept.join(", "))
            ),
            "remove them from sudoers, or name them in `env` at the top of the rules; a server has to permit `env NAME=value COMMAND`",
        ),
        (
            keeps_path && !is_named("PATH"),
            "without `secure_path`, or in its `exempt_group`, a user with a directory of their own in PATH is denied scripts",
            "set `secure_path` in sudoers, and remove `exempt_group`",
        ),
    ])
}

/// sudo starts its mailer as the user and with their variables, so it cannot be let through unasked.
fn in_mailing(listing: &SudoListing, user: &str, files: &Files) -> Option<Problem> {
    let mailer = listing.value("mailerpath").unwrap_or(DEFAULT_MAILER);
    let flags = listing.value("mailerflags").unwrap_or("-t").split_whitespace();
    let command = Vec::from_iter([mailer].into_iter().chain(flags));
    let sends = SEND_MAIL.iter().any(|name| listing.is_set(name))
        && !["mailto", "mailerpath"].iter().any(|name| listing.is_turned_off(name))
        && Path::new(mailer).exists();
    (sends && !explain::is_known_to_be_permitted(user, &command, files)).then(|| {
        let what = format!(
            "the mail for `mail_badpass` and the other `mail_*` settings is lost unless `{}` is permitted",
            sanitized(command.join(" "))
        );
        (what, "permit that command and what it starts, or remove those settings from sudoers")
    })
}

/// Warns, for `disable`, if only the rules kept this user from running anything with sudo.
pub fn inspect_for_former_user(findings: &mut Findings, user: &str) {
    let permits_all = |line: &str| {
        let commands = line.trim().strip_prefix('(').and_then(|rest| rest.split_once(')'));
        commands.is_some_and(|(_, list)| list.split([' ', ',']).any(|word| word == "ALL"))
    };
    if user != "root" && SudoListing::of(user).text.lines().any(permits_all) {
        findings.warn(
            format_args!("sudoers lets {user} run any command, and the rules no longer limit that"),
            "narrow their entry in sudoers, unless they are to have that access",
        );
    }
}
