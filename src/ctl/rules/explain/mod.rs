//! `sessionctl explain`: shows the verdict on each exec of a command, and the closest rules.

mod agent_caller;
mod own_command;

use super::{
    ask_servers::{self, ServerReport},
    who::Who,
};
use crate::{files::Files, sudo_listing::SudoListing};
use base::{
    error::{Context, Result},
    file,
    text::{quoted_words, sanitized},
    values::PrivilegeLevel,
};
use command::{sudo, wrapper_lists::WrapperLists};
use config::{
    allowlist,
    matches::UserAndGroups,
    profile::{Profile, Route},
    wrapper::{DEFAULT_SHELL, WrapperConfig},
};
use daemon_config::authd::Method;
use host::{accounts, filter, shells, system::host_name};
use nix::unistd::Pid;
use policy::{
    CommandRule, Field, Policy, Rule, RuleSources, Rules,
    request::HostAndTime,
    simulation::{
        NextExec, ProcessState, SimulatedServers, Simulation, Step, Sudoers, UNKNOWN_UID,
    },
    times::parse_time,
};
use record::ConfinementRecord;
use rpc::{
    Source, now_micros,
    proto::{ConfineSupport, Confinement, Exec, Login, Verdict},
    reason,
};
use serde::Serialize;
use std::{
    cell::RefCell,
    collections::VecDeque,
    ffi::OsString,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};
use sys::credentials::Credentials;

const MAX_NEAREST: usize = 3;

#[derive(clap::Args, Default)]
pub struct ExplainOptions {
    /// Whose command it is [default: yours, by the rules in force]
    #[arg(long, value_name = "NAME", requires = "command")]
    user: Option<String>,
    /// The shared account that they are logged in to [default: their own, or else the first shared one]
    #[arg(long, value_name = "NAME", requires = "user")]
    account: Option<String>,
    /// A group that their certificate gives them
    #[arg(long, value_name = "NAME", requires = "user")]
    principal: Vec<String>,
    /// Whom it runs as, as under sudo [default: the user]
    #[arg(long, value_name = "NAME", requires = "user")]
    run_as: Option<String>,
    /// The directory that it runs in [default: this one]
    #[arg(long, value_name = "DIR", requires = "user")]
    cwd: Option<PathBuf>,
    /// The SSH client's address
    #[arg(long, value_name = "ADDRESS", requires = "user")]
    remote_address: Option<String>,
    /// The login's level [default: the configured one]
    #[arg(long, value_name = "0..=15", requires = "user")]
    privilege_level: Option<PrivilegeLevel>,
    /// The host's name [default: this host's]
    #[arg(long, value_name = "NAME", requires = "user")]
    host: Option<String>,
    /// When it runs, such as "2030-01-31 18:00", in UTC unless a zone follows [default: now]
    #[arg(long, value_name = "TIME", requires = "user", value_parser = parse_time)]
    time: Option<i64>,
    /// The reason that the user has given for the login
    #[arg(long, value_name = "TEXT", requires = "user")]
    reason: Option<String>,
    /// Put the question to the TACACS+ servers too, and show the fields and the replies
    #[arg(long, requires = "user")]
    ask_servers: bool,
    /// Ask instead about this process signing with the forwarded agent
    #[arg(long, conflicts_with_all = ["user", "command"])]
    pid: Option<i32>,
    /// The key that it would sign with
    #[arg(long, value_name = "FINGERPRINT", requires = "pid")]
    key: Option<String>,
    /// The command, as it would be typed
    #[arg(last = true, required_unless_present = "pid")]
    command: Vec<OsString>,
}

#[derive(Serialize, Default)]
struct Explanation {
    subject: String,
    /// The user that the command runs as, unless that is the login user.
    run_as: Option<String>,
    decision: String,
    source: String,
    rule: Option<String>,
    file: Option<PathBuf>,
    line: Option<usize>,
    message: Option<String>,
    confinement: Option<ConfinementRecord>,
    /// The rules that came nearest to matching.
    skipped: Vec<SkippedRule>,
    notes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    servers: Option<ServerReport>,
    /// The execs that lead to this one, as `sudo` does.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    after: Vec<Explanation>,
}

#[derive(Serialize)]
struct SkippedRule {
    rule: String,
    file: Option<PathBuf>,
    line: usize,
    why: String,
}

pub fn run(options: ExplainOptions, files: &Files, json: bool) -> Result<()> {
    let explanation = match (options.pid, &options.user) {
        (Some(pid), _) => {
            agent_caller::explain(Pid::from_raw(pid), options.key.unwrap_or_default(), files)?
        }
        (None, Some(user)) => about_command(user, &options, files)?,
        (None, None) if *files != Files::default() => bail!("other files need --user"),
        (None, None) => own_command::explain(&options.command, files)?,
    };
    if json {
        crate::output::print_json(&explanation);
        return Ok(());
    }
    for earlier in &explanation.after {
        earlier.print();
        outln!("");
    }
    explanation.print();
    Ok(())
}

/// False also if only a server could tell.
pub fn is_known_to_be_permitted(user: &str, command: &[&str], files: &Files) -> bool {
    let command = command.iter().map(OsString::from).collect();
    let options = ExplainOptions { command, ..ExplainOptions::default() };
    about_command(user, &options, files).is_ok_and(|explained| explained.decision == "allow")
}

fn place(file: &Option<PathBuf>, line: usize) -> String {
    file.as_ref()
        .map_or(format!("line {line}"), |file| sanitized(format!("{}:{line}", file.display())))
}

impl Explanation {
    fn print(&self) {
        let Self { subject, run_as, decision, source, rule, .. } = self;
        let run_as =
            run_as.as_ref().map(|name| format!(" | as {}", sanitized(name))).unwrap_or_default();
        let at =
            self.line.map(|line| format!(" ({})", place(&self.file, line))).unwrap_or_default();
        outln!(
            "{subject}{run_as}\n{decision}, by {}{at}",
            sanitized(rule.as_ref().unwrap_or(source))
        );
        if let Some(message) = &self.message {
            outln!("  message: {}", sanitized(message));
        }
        for SkippedRule { rule, file, line, why } in &self.skipped {
            outln!("  not {} ({}): {why}", sanitized(rule), place(file, *line));
        }
        for note in &self.notes {
            outln!("  note: {}", sanitized(note));
        }
        if let Some(servers) = &self.servers {
            servers.print();
        }
    }

    /// `decisive` is the rule that matched, if one did.
    fn compare<F: Field>(
        &mut self,
        policy: &Policy<F>,
        decisive: Option<&Rule<F>>,
        facts: &F::Facts<'_>,
        program_key: Option<&str>,
    ) {
        (self.file, self.line) = (
            decisive.and_then(|rule| rule.file.as_deref()).map(PathBuf::from),
            decisive.map(|rule| rule.line),
        );
        let earlier = &policy.rules[..decisive.map_or(policy.rules.len(), |rule| rule.position)];
        // A rule for another program is not a close match, whatever else it has in common.
        let is_about_it =
            |rule: &&Rule<F>| rule.unmet(facts).all(|unmet| Some(unmet.field.key()) != program_key);
        let mut nearest: Vec<&Rule<F>> = earlier.iter().filter(is_about_it).collect();
        nearest.sort_by_cached_key(|rule| rule.unmet(facts).count());
        let skipped = |rule: &Rule<F>| {
            let file = rule.file.as_deref().map(PathBuf::from);
            Some(SkippedRule {
                rule: rule.name.clone(),
                file,
                line: rule.line,
                why: rule.why_not(facts)?,
            })
        };
        self.skipped = nearest.into_iter().filter_map(skipped).take(MAX_NEAREST).collect();
    }

    fn note_other_spelling<F: Field>(&mut self, decisive: Option<&Rule<F>>, facts: &F::Facts<'_>) {
        if let Some(why) = decisive.and_then(|rule| rule.why_not(facts)) {
            self.notes.push(format!(
                "it matches by another name or spelling of the same thing; as given, {why}"
            ));
        }
    }

    /// `limiting` is the rule whose `starts: nothing` will apply.
    fn of_step(
        step: &Step,
        simulation: &Simulation,
        profile: Profile,
        limiting: Option<&CommandRule>,
        confinement: Option<Confinement>,
    ) -> Self {
        let (exec, given) =
            (&step.exec, |text: &String| Some(text.clone()).filter(|text| !text.is_empty()));
        let mut explanation = Self {
            subject: quoted_words([&exec.command].into_iter().chain(&exec.args)),
            run_as: exec.as_other.then(|| step.run_as.clone()),
            decision: "undecided".into(),
            source: "tacacs".into(),
            ..Self::default()
        };
        if let Some(verdict) = &step.verdict {
            explanation.decision = if verdict.allows() { "allow" } else { "deny" }.into();
            if step.needs_approval() {
                explanation.decision = policy::approval::ACTION.into();
            }
            explanation.source.clone_from(&verdict.source);
            (explanation.rule, explanation.message) =
                (given(&verdict.rule), given(&verdict.message));
            let needs_holding =
                step.needs_approval() || (verdict.allows() && confinement.is_some());
            let is_unheld = needs_holding && profile.route(step.traits) == Route::KillIfDenied;
            let unheld = ConfineSupport::NotHeld.why_not_held().filter(|_| is_unheld);
            if let Some(obstacle) = unheld.or(step.obstacle.as_deref()) {
                let needs =
                    if step.needs_approval() { "needs approval" } else { "must be confined" };
                explanation.decision = "deny".into();
                explanation.message = Some(format!("it {needs}, but {obstacle}"));
            }
        }
        if let Some(rules) =
            simulation.rules.filter(|_| explanation.source == "local" && !exec.interprets)
        {
            let facts = simulation.request(step).facts();
            explanation.compare(&rules.policy, step.rule, &facts, Some("command"));
            if step.is_denied() {
                explanation.note_other_spelling(step.rule, &facts);
            }
        }
        let notes = &mut explanation.notes;
        if step.is_missing {
            notes.push("it does not exist on this host, so the path is taken as written".into());
        }
        let deciding = step.rule.filter(|rule| {
            !step.is_denied() && explanation.source == "local" && !rule.starts_nothing()
        });
        let starts = limiting
            .filter(|rule| rule.starts_nothing())
            .or(deciding)
            .and_then(|rule| rule.starts.as_ref());
        if let Some(starts) = starts {
            notes.push(format!("it may start {starts}"));
        }
        if let Some(confine) = confinement {
            notes.push(format!("it and all that it starts are confined: {confine}"));
            explanation.confinement = Some(confine.into());
        }
        match step.next_exec {
            NextExec::Followed => {}
            NextExec::Assumed => notes.push(
                "which variables it keeps cannot be known here; this takes a stock sudo, and a login \
                 with only the variables of sshd, the shell and this line"
                    .into(),
            ),
            NextExec::Helpers if starts.is_some() || step.traits.allowlisted => {}
            NextExec::Helpers => notes.push(
                "which programs it starts by itself cannot be known here; each is judged when it runs".into(),
            ),
            NextExec::Elsewhere => notes.push(
                "it has a service run its command outside the login, where no rule judges it and the log does not show it"
                    .into(),
            ),
            NextExec::Unreadable => notes.push(
                "which command it goes on to run cannot be known here; that is judged when it runs".into(),
            ),
        }
        match profile.route(step.traits) {
            Route::KillIfDenied => notes
                .push(format!("in the {profile} profile it starts at once, and a denial kills it")),
            Route::RecordOnly => notes.push(format!(
                "in the {profile} profile it runs, and the verdict is only recorded"
            )),
            Route::Allow if !step.traits.allowlisted => notes.push(format!(
                "in the {profile} profile it runs with no verdict, since a permitted command starts it"
            )),
            Route::Deny | Route::Allow | Route::WaitForVerdict => {}
        }
        explanation
    }
}

fn about_command(user: &str, options: &ExplainOptions, files: &Files) -> Result<Explanation> {
    let (config, authd) = (files.wrapper()?, files.authd()?);
    let who = Who::find(user, options.account.as_deref(), &options.principal, files)?;
    let (name, user, groups) = (user, &*who.account, accounts::groups_of(&who.account)?);
    let own_groups = [&groups[..], &who.groups].concat();
    let is_local = authd.is_local(name, &own_groups);
    let asks_servers = authd.uses(Method::Tacacs) && !is_local;
    // This bypasses `rule_tests::load`, since `explain` must work when a test fails.
    let rules_decide = files.policy.is_some() || is_local || authd.uses(Method::Local);
    let path = files.policy.clone().or(Some(authd.policy()).filter(|path| authd.loads_rules(path)));
    let rules = path
        .map(|path| {
            Rules::load(&path, &mut RuleSources::on_disk()).map_err(|error| error.in_file(&path))
        })
        .transpose()?;
    let limits = rules.as_ref().filter(|_| authd.tacacs.apply_local_limits);
    let account = accounts::by_name(user)?;
    let credentials = match &account {
        Some(account) => accounts::credentials(user, account.uid, account.gid)?,
        None => Credentials { uid: UNKNOWN_UID, gid: UNKNOWN_UID, groups: Vec::new() },
    };
    let profile = config.profile.for_user(user, &groups).unwrap_or(Profile::STRICTEST);
    let rule_groups =
        [own_groups, crate::live::grants::groups_of(name, options.time, files)].concat();
    let login = Login {
        user: name.into(),
        account: user.into(),
        remote_address: options.remote_address.clone().unwrap_or_default(),
        privilege_level: options
            .privilege_level
            .or(config.privilege_level)
            .map_or(1, |level| level.0),
        ..Login::default()
    };
    if options.ask_servers && !authd.uses(Method::Tacacs) {
        bail!("the daemon's configuration has no TACACS+ server for authorization");
    }
    let reports = RefCell::new(VecDeque::new());
    let ask = |exec: &Exec| {
        let report = ask_servers::ask(&authd, &login, exec)?;
        let verdict = report.decision.map(|decision| match decision {
            "allow" => Verdict::allow(Source::Tacacs),
            _ => Verdict::deny(Source::Tacacs, ""),
        });
        reports.borrow_mut().push_back(report);
        Ok(verdict)
    };
    let home =
        account.as_ref().map_or(format!("/home/{user}"), |user| user.dir.display().to_string());
    let host = options.host.as_deref().map(str::to_lowercase).or_else(host_name);
    let time = options.time.unwrap_or_else(|| now_micros() / 1_000_000);
    let simulation = Simulation {
        host_and_time: HostAndTime { host: host.as_deref(), time: Some(time) },
        reason: reason::parse(options.reason.as_deref().unwrap_or_default().as_bytes())?,
        login: &login,
        groups: account.is_some().then_some(&rule_groups[..]),
        user: &credentials,
        home: Some(home.as_ref()),
        lists: &wrapper_lists(credentials.uid, &config, files)?,
        rules: rules.as_ref().filter(|_| rules_decide),
        servers: (options.ask_servers && asks_servers).then_some(SimulatedServers {
            ask_about: authd.tacacs.ask_about,
            limits,
            ask: &ask,
        }),
        daemon: None,
    };
    let cwd = options.cwd.clone().unwrap_or(".".into());
    let state = &mut first_state(&config, (user, &groups), &home, &cwd)?;
    // Inside a supervised login, asking sudo would be a command of its own.
    if options.command.iter().any(|word| sudo::is_sudo(word.as_encoded_bytes()))
        && !filter::is_installed()
    {
        let listing = SudoListing::of(user);
        let value = |name| listing.value(name).map(String::from);
        state.sudoers = Sudoers { secure_path: value("secure_path"), runcwd: value("runcwd") };
    }
    simulation.log_in(state);
    if let Some(name) = &options.run_as {
        state.become_user(&accounts::existing(name)?.name);
    }
    let mut explained: Vec<Explanation> = Vec::new();
    for step in follow(&simulation, &options.command, state)? {
        // Unless the servers were asked, it is assumed that one permits the command.
        let request = simulation.request(&step);
        let (limiting, confinement) = match &step.verdict {
            _ if asks_servers && !options.ask_servers => {
                let rule = limits.and_then(|rules| request.limiting_rule(rules));
                (rule, rule.zip(limits).and_then(|(rule, all)| request.confinement_by(rule, all)))
            }
            Some(verdict) if verdict.allows() => (step.rule, verdict.confinement.clone()),
            _ => (step.rule, step.rule.and_then(|rule| rule.confine.clone())),
        };
        let mut explanation =
            Explanation::of_step(&step, &simulation, profile, limiting, confinement);
        let is_for_a_method = ["local", "tacacs"].contains(&&*explanation.source);
        if is_for_a_method && simulation.servers.is_some() {
            explanation.subject = ask_servers::masked_line(&authd, &step.exec);
        }
        if step.was_put_to_servers {
            explanation.servers = reports.borrow_mut().pop_front();
        } else if explanation.source == "tacacs" && simulation.servers.is_some() {
            let note =
                "the server has permitted the command that starts it, and is not asked again";
            explanation.notes.insert(0, note.into());
            explanation.rule = None;
        } else if is_for_a_method && asks_servers && !options.ask_servers {
            explanation.notes.insert(0, "a TACACS+ server decides while one can be reached; none was asked (--ask-servers does)".into());
        }
        explained.push(explanation);
    }
    let mut last = explained.pop().unwrap_or_default();
    last.notes.extend(who.note);
    Ok(Explanation { after: explained, ..last })
}

fn wrapper_lists(uid: u32, config: &WrapperConfig, files: &Files) -> Result<WrapperLists> {
    let listed = files.allowlist_path(config).map(|path| file::load(&path, allowlist::parse));
    Ok(WrapperLists::new(uid, config, listed.transpose()?.unwrap_or_default()))
}

/// The state of a new login's shell, but with this program's `PATH`.
fn first_state(
    config: &WrapperConfig,
    (user, groups): (&str, &[String]),
    home: &str,
    cwd: &Path,
) -> Result<ProcessState> {
    let shell = config.settings_for(UserAndGroups { name: user, account: user, groups }).shell;
    let shell = shell.map(|shell| shell.to_path_buf()).or_else(|| shells::kept([user, user]));
    let shell = shell.unwrap_or(DEFAULT_SHELL.into());
    let cwd = cwd.canonicalize().context(cwd.display())?;
    let mut state = ProcessState::of_login(user, home, &shell.to_string_lossy(), cwd);
    if let Some(path) = std::env::var_os("PATH") {
        state.set(&[b"PATH=", path.as_encoded_bytes()].concat());
    }
    Ok(state)
}

fn follow<'a>(
    simulation: &Simulation<'a>,
    command: &[OsString],
    state: &mut ProcessState,
) -> Result<Vec<Step<'a>>> {
    let argv = Vec::from_iter(command.iter().cloned().map(OsString::into_vec));
    let steps = simulation.follow(&argv, state)?;
    if steps[0].is_missing && !argv[0].contains(&b'/') {
        bail!("there is no program named {}; give its path", sanitized(&argv[0]));
    }
    Ok(steps)
}
