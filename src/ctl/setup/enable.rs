//! `sessionctl enable` and `disable`: change a user's login shell to the wrapper, and back.

use super::{
    host_settings,
    installation::{enabled_users, how_to_start_daemon, wrapper_problem},
    shared_accounts::SharedAccount,
    sshd,
};
use crate::{
    files::{Files, wrapper_program},
    findings::Findings,
    live::sessions::logins_of,
    operator_record::{Change, recorded},
    output::{print_json, to_the_second},
    rules::check,
};
use base::{
    error::{Context, Result},
    text::{quoted_words, sanitized},
};
use config::{matches::UserAndGroups, wrapper::DEFAULT_SHELL};
use daemon_config::authd::Method;
use host::{
    accounts, filter,
    gate::is_wrapper,
    root_files::RootPath,
    shells::{KEPT, PREVIOUS, Shells},
};
use nix::unistd::User;
use rpc::{
    Client, RecordedBy, Trust,
    proto::{Login, Start, event::What},
};
use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Duration,
};

/// What a run has to tell. It is printed at the end, as prose or as one JSON object.
#[derive(Default)]
struct Report {
    messages: Vec<String>,
    /// The users whose login shell was changed.
    users: Vec<String>,
    /// The ids of the logins that `disable` leaves open.
    open_logins: Vec<String>,
    findings: Findings,
}

impl Report {
    fn say(&mut self, message: String) {
        self.messages.push(sanitized(message));
    }

    fn update_sshd(&mut self) {
        if let Err(why) = sshd::update() {
            let what = format!("sshd's settings for supervised users are not up to date: {why}");
            self.findings.fail(what, sshd::doctor::REMEDY);
        }
    }

    /// Says which logins go on under the rules, with the groups that they began with.
    fn name_open_logins(&mut self, name: &str) {
        let logins = logins_of(name);
        for login in &logins {
            let since = to_the_second(&login.started);
            self.say(format!(
                "  login {} of {} on {} is open since {since}",
                login.id,
                login.name(),
                login.port
            ));
            self.open_logins.push(login.id.clone());
        }
        if !logins.is_empty() {
            self.say(format!(
                "these logins stay supervised and keep the groups and roles that they began with, \
                 also in tmux; `sessionctl kill --user {}` ends them",
                quoted_words([name])
            ));
        }
    }
}

/// Does `work`, records it, and prints its report. A failure may come after some of the changes.
fn run(
    action: &str,
    target: &str,
    files: &Files,
    json: bool,
    work: impl FnOnce(&mut Report) -> Result<Change>,
) -> Result<()> {
    let mut report = Report::default();
    let outcome = recorded(files, action, target, || work(&mut report));
    if json {
        print_json(&serde_json::json!({
            "changed": !report.users.is_empty(), "users": report.users,
            "open_logins": report.open_logins, "messages": report.messages,
            "findings": report.findings.to_json(),
            "error": outcome.as_ref().err().map(ToString::to_string),
        }));
    } else {
        report.messages.iter().for_each(|message| outln!("{message}"));
        report.findings.report(false);
    }
    outcome.map(drop)
}

pub fn run_enable(name: &str, account: AccountKind, files: &Files, json: bool) -> Result<()> {
    run("enable", name, files, json, |report| enable(name, account, report))
}

pub fn run_disable(name: Option<&str>, for_removal: bool, files: &Files, json: bool) -> Result<()> {
    let target = name.unwrap_or("--all");
    run("disable", target, files, json, |report| disable(name, for_removal, report))
}

/// Locks the files of shells, so that concurrent runs do not lose each other's entries.
fn lock_shells() -> Result<fs::File> {
    if !nix::unistd::geteuid().is_root() {
        bail!("only root can change a login shell");
    }
    let path = Path::new(PREVIOUS);
    if let Some(directory) = path.parent().filter(|directory| !directory.exists()) {
        RootPath::from_operator(directory).make_directory(0o700)?;
    }
    let lock =
        RootPath::from_operator(path.with_extension("lock")).open_private().context(PREVIOUS)?;
    lock.lock().context(PREVIOUS)?;
    Ok(lock)
}

/// Sets or removes a user's entry in one of the two files.
fn store(file: &'static str, name: &str, shell: Option<&Path>) -> Result<()> {
    let mut stored = Shells::read(file)?;
    match shell {
        Some(shell) => stored.shells.insert(name.into(), shell.into()),
        None => stored.shells.remove(name),
    };
    stored.save(file)
}

/// The shell that the configuration gives a user, if it names one.
fn configured_shell(name: &str) -> Option<PathBuf> {
    let groups = accounts::groups_of(name).unwrap_or_default();
    let config = Files::default().wrapper().ok()?;
    let settings = config.settings_for(UserAndGroups { name, account: name, groups: &groups });
    Some(settings.shell?.to_path_buf())
}

fn set_shell(user: &str, shell: &Path) -> Result<()> {
    let output = Command::new("/usr/sbin/usermod")
        .arg("--shell")
        .arg(shell)
        .args(["--", user])
        .output()
        .context("cannot run usermod")?;
    if !output.status.success() {
        let why = String::from_utf8_lossy(&output.stderr);
        bail!(
            "{}; for a user from a directory, set the shell there to {}",
            why.trim(),
            shell.display()
        );
    }
    Ok(())
}

/// The kind of account that is enabled.
#[derive(Clone, Copy, PartialEq)]
pub enum AccountKind {
    Personal,
    /// A name service or `people.yaml` maps other names to it. No server needs to know its own name.
    Template,
}

/// The accounts to which the name services of Cumulus and SONiC map their users.
fn is_known_template(name: &str) -> bool {
    let is_level = |level: &str| level.parse::<u8>().is_ok_and(|level| level <= 15);
    name.strip_prefix("tacacs").is_some_and(is_level)
        || ["remote_user", "remote_user_su", "radius_user", "radius_priv_user"].contains(&name)
}

fn enable(name: &str, account: AccountKind, report: &mut Report) -> Result<Change> {
    let is_shared = Files::default().people().is_ok_and(|people| people.is_shared(name));
    let account =
        if is_known_template(name) || is_shared { AccountKind::Template } else { account };
    let _lock = lock_shells()?;
    let (user, wrapper) = (accounts::existing(name)?, wrapper_program()?);
    if is_wrapper(&user.shell) {
        report.say(format!("{name} is supervised already"));
        report.update_sshd();
        return Ok(Change::Unchanged);
    }
    if super::sssd::is_directory_user(&user.name) {
        bail!(
            "{name} comes from a directory, so their shell cannot be changed here; {}",
            super::sssd::remedy()
        );
    }
    let listed = fs::read_to_string("/etc/shells")
        .unwrap_or_default()
        .lines()
        .any(|line| Path::new(line.trim()) == user.shell);
    if !listed
        || ["nologin", "false", "rbash", "git-shell"]
            .iter()
            .any(|limited| user.shell.ends_with(limited))
    {
        bail!(
            "{name} has {}, and the wrapper would give them a full shell; change that first if you mean to",
            user.shell.display()
        );
    }
    check_way_in(&user, report)?;
    // The shell is stored first, so that the trial login uses it as a real login will.
    store(KEPT, name, Some(&user.shell))?;
    let mut shell = configured_shell(name);
    if let Err(with_own_shell) = try_login(&user, &wrapper, account, report) {
        store(KEPT, name, None)?;
        try_login(&user, &wrapper, account, report).map_err(|why| {
            error!("{name} is unchanged, since a supervised login would fail: {why}")
        })?;
        report.say(format!("a login with {} fails: {with_own_shell}", user.shell.display()));
        shell.get_or_insert(DEFAULT_SHELL.into());
    }
    store(PREVIOUS, name, Some(&user.shell))?;
    set_shell(name, &wrapper)?;
    report.users.push(name.into());
    if let Err(error) = super::kernel::refresh_users() {
        tracing::warn!("the kernel layer will learn of {name} only at their next login: {error}");
    }
    report.say(format!(
        "{name} is supervised from the next login on; `sessionctl disable {name}` undoes it"
    ));
    if user.uid.is_root() {
        report.say(
            "root's shell can rewrite the rules, people.yaml and the log without running a program, so for \
             root they guard against mistakes and not against intent"
                .into(),
        );
    }
    if let Some(shell) = shell
        && fs::canonicalize(&user.shell).ok() != fs::canonicalize(&shell).ok()
    {
        report.say(format!(
            "their shell will be {} instead of {}",
            shell.display(),
            user.shell.display()
        ));
    }
    report.update_sshd();
    host_settings::inspect_for_new_user(&mut report.findings, name);
    Ok(Change::Done)
}

/// The trial login has no key, and so does not show whether a person could get into a shared account.
fn check_way_in(user: &User, report: &mut Report) -> Result<()> {
    let files = Files::default();
    let (people, config, path) = (files.people()?, files.wrapper()?, files.people_path());
    for account in SharedAccount::all(&people).iter().filter(|one| one.user.uid == user.uid) {
        account.check_way_in(&mut report.findings, &config, &path.clone().unwrap_or_default());
    }
    match report.findings.first_error() {
        Some(_) => bail!("{} is unchanged, since everybody would be locked out of it", user.name),
        None => Ok(()),
    }
}

fn try_login(user: &User, wrapper: &Path, account: AccountKind, report: &mut Report) -> Result<()> {
    // If a server denies the name, everything else about the login has already worked.
    let mut refused = |why: &str| {
        let has_servers = Files::default().authd()?.uses(Method::Tacacs);
        match account {
            _ if !has_servers || !why.contains("denied by policy") => bail!("{why}"),
            AccountKind::Personal => {
                bail!("{why}; if other names are mapped to it, add --template")
            }
            AccountKind::Template => {
                report.say(format!(
                    "{} itself may not log in, which a template account need not",
                    user.name
                ));
                Ok(())
            }
        }
    };
    if let Some((problem, remedy)) = wrapper_problem()? {
        bail!("{problem}; {remedy}");
    }
    super::selinux::check_user(&user.name)?;
    if let Some(problem) = check::run(&Files::default()).first_error() {
        return Err(problem.clone());
    }
    let mut trial = Command::new(wrapper);
    trial.args(["-c", "echo supervised"]).env_clear().current_dir("/").stdin(Stdio::null());
    // The trial runs with the user's groups, since rules and settings depend on them.
    let credentials = accounts::credentials(&user.name, user.uid, user.gid)?;
    sys::process::before_exec(&mut trial, move || Ok(credentials.switch_permanently()?));
    let output = trial.output().context(wrapper.display())?;
    if !output.status.success() || !output.stdout.ends_with(b"supervised\n") {
        let said = String::from_utf8_lossy(&output.stderr);
        if said.contains("authorization service unavailable") {
            bail!("{}; if the daemon is not running, {}", said.trim(), how_to_start_daemon());
        }
        return refused(&format!("{} ({})", said.trim(), output.status));
    }
    // Inside a supervised login, the trial ran under our supervisor and did not ask the daemon.
    if filter::is_installed() {
        let config = Files::default().wrapper()?;
        let privilege_level = config.privilege_level.map_or(1, |level| level.0);
        let login = Login {
            user: user.name.clone(),
            port: "ssh".into(),
            privilege_level,
            enforces_limits: true,
            revision: rpc::REVISION,
            ..Login::default()
        };
        let client =
            Client::new(config.endpoint(), Trust::Anyone, login, Duration::from_secs(5), None)?;
        let verdict = client.ask(&client.event(What::Start(Start {})), RecordedBy::Caller);
        if !verdict.allows() {
            return refused(&verdict.reason());
        }
    }
    Ok(())
}

/// Restores a user's shell. Without a name, it does so for every enabled local user.
fn disable(name: Option<&str>, for_removal: bool, report: &mut Report) -> Result<Change> {
    if for_removal && sshd::has_force_command() {
        bail!(
            "a ForceCommand in sshd's configuration needs the wrapper, and its users would be locked out; take that out first"
        )
    }
    if for_removal && super::sssd::overrides_shell() {
        bail!(
            "SSSD's override_shell names the wrapper, and its users would be locked out; take that out first"
        )
    }
    let mut change = Change::Unchanged;
    let _lock = lock_shells()?;
    let previous = Shells::read(PREVIOUS)?;
    for name in name.map_or_else(enabled_users, |name| vec![name.into()]) {
        if !is_wrapper(&accounts::existing(&name)?.shell) {
            report.say(format!("{name} is not supervised"));
            report.name_open_logins(&name);
            continue;
        }
        let known = [previous.shells.get(&name).cloned(), configured_shell(&name)];
        let shell = known
            .into_iter()
            .flatten()
            .chain([DEFAULT_SHELL.into(), "/bin/sh".into()])
            .find(|shell| shell.exists() && !is_wrapper(shell))
            .ok_or_else(|| error!("there is no shell to go back to"))?;
        set_shell(&name, &shell)?;
        report.users.push(name.clone());
        store(PREVIOUS, &name, None)?;
        if let Err(error) = host::kernel_layer::forget(accounts::existing(&name)?.uid.as_raw()) {
            tracing::warn!("the kernel layer may still hold for {name}: {error}");
        }
        // A damaged file must not prevent disabling the user.
        let _ = store(KEPT, &name, None);
        report.say(format!("{name} has {} again", shell.display()));
        super::sudo_settings::inspect_for_former_user(&mut report.findings, &name);
        report.name_open_logins(&name);
        change = Change::Done;
    }
    if for_removal {
        // sshd would otherwise go on asking a `sessionctl` that is gone for keys.
        sshd::remove()?;
    } else {
        report.update_sshd();
    }
    Ok(change)
}
