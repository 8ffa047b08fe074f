//! `sessionctl explain`: the verdict, the rule, and why the rules before it did not match.

use super::{
    ask_servers::{self, Consultation},
    files::Files,
};
use crate::{
    base::{
        error::{Context, Result},
        file,
        text::{shown, shown_words},
        values::PrivilegeLevel,
    },
    command::{
        caller::Caller,
        lists::Lists,
        program::Program,
        route::{Route, Traits, route},
        target::Fault,
    },
    config::{allowlist, authd::Method, wrapper::Profile},
    host::{
        accounts,
        paths::{self, naming::SYSTEM_DIRS},
        peer::Peer,
        procfs::Process,
        registry::Registry,
    },
    policy::{Facts, Policy, Ruling, agent::AgentPolicy, command},
    rpc::proto::{AgentUse, Exec, Login},
    signing::{caller, destination::Destination},
};
use nix::{errno::Errno, unistd::Pid};
use serde::Serialize;
use std::{ffi::OsString, os::unix::ffi::OsStringExt, path::PathBuf};

#[derive(clap::Args)]
pub struct Question {
    /// Whose command it is
    #[arg(long, value_name = "NAME", required_unless_present = "pid", requires = "command")]
    user: Option<String>,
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
    #[arg(last = true)]
    command: Vec<OsString>,
}

#[derive(Serialize, Default)]
struct Explanation {
    subject: String,
    decision: String,
    source: String,
    rule: Option<String>,
    line: Option<usize>,
    message: Option<String>,
    skipped: Vec<Skipped>,
    notes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    servers: Option<Consultation>,
}

#[derive(Serialize)]
struct Skipped {
    rule: String,
    line: usize,
    why: String,
}

pub fn run(question: Question, files: &Files, json: bool) -> Result<()> {
    let explanation = match (question.pid, &question.user) {
        (Some(pid), _) => {
            about_agent_caller(Pid::from_raw(pid), question.key.unwrap_or_default(), files)?
        }
        (None, user) => about_command(user.as_deref().unwrap_or_default(), &question, files)?,
    };
    if json {
        super::print_json(&explanation);
        return Ok(());
    }
    let Explanation { subject, decision, source, rule, line, message, skipped, notes, servers } =
        explanation;
    let place = line.map(|line| format!(" (line {line})")).unwrap_or_default();
    say!("{subject}\n{decision}, by {}{place}", shown(rule.unwrap_or(source)));
    message.iter().for_each(|message| say!("  message: {}", shown(message)));
    skipped
        .iter()
        .for_each(|Skipped { rule, line, why }| say!("  not {} (line {line}): {why}", shown(rule)));
    notes.iter().for_each(|note| say!("  note: {note}"));
    if let Some(servers) = servers {
        servers.print();
    }
    Ok(())
}

impl Explanation {
    fn settle(&mut self, source: &str, policy: &Policy, ruling: Ruling, facts: &Facts) {
        (self.decision, self.source) = (ruling.action.to_string(), source.into());
        (self.rule, self.line) =
            (Some(ruling.rule_name().into()), ruling.rule.map(|rule| rule.line));
        self.message = ruling.rule.and_then(|rule| rule.message.clone());
        let earlier = policy
            .rules
            .iter()
            .take_while(|rule| !ruling.rule.is_some_and(|matched| std::ptr::eq(*rule, matched)));
        self.skipped = earlier
            .map(|rule| Skipped {
                rule: rule.name.clone(),
                line: rule.line,
                why: rule.why_not(facts).unwrap_or_default(),
            })
            .collect();
        if let Some(why) = ruling.rule.and_then(|rule| rule.why_not(facts)) {
            self.notes.push(format!(
                "it matches by another name or spelling of the same thing; as given, {why}"
            ));
        }
    }
}

fn find_program(name: &[u8]) -> Result<Vec<u8>> {
    let search = std::env::var_os("PATH").unwrap_or_default();
    let dirs = std::env::split_paths(&search).chain(SYSTEM_DIRS.map(PathBuf::from));
    match dirs.map(|dir| dir.join(paths::from_bytes(name))).find(|path| path.is_file()) {
        _ if name.contains(&b'/') => Ok(name.into()),
        Some(path) => Ok(paths::to_bytes(&path).into()),
        None => bail!("there is no program named {}; give its path", shown(name)),
    }
}

fn about_command(user: &str, question: &Question, files: &Files) -> Result<Explanation> {
    let (config, authd) = (files.wrapper()?, files.authd()?);
    let listed = files
        .allowlist_path(&config)
        .map(|path| file::load(&path, allowlist::parse))
        .transpose()?;
    let is_local = authd.is_local(user, &accounts::groups_of(user)?);
    let rules = (files.policy.is_some() || authd.uses(Method::Local) || is_local)
        .then(|| file::load(&files.policy.clone().unwrap_or(authd.policy()), command::parse));
    let (groups, uid) =
        (accounts::groups_of(user)?, accounts::by_name(user)?.map(|user| user.uid.as_raw()));
    let run_as = question.run_as.as_deref().map(accounts::existing).transpose()?;
    let profile =
        config.profile.for_user(user, || Ok(groups.clone()))?.unwrap_or(Profile::Lockdown);
    let lists = Lists::new(uid.unwrap_or(u32::MAX), &config, listed.unwrap_or_default());
    question
        .cwd
        .as_ref()
        .map(|dir| std::env::set_current_dir(dir).context(dir.display()))
        .transpose()?;

    let argv: Vec<Vec<u8>> = question.command.iter().cloned().map(OsString::into_vec).collect();
    let path = find_program(argv.first().map_or(&[], Vec::as_slice))?;
    let mut explanation = Explanation::default();
    let myself = Caller::of(Pid::this()).context("/proc")?;
    let (mut exec, traits, verdict) = match Program::at(&myself, &path, argv.clone()) {
        Ok(mut program) => {
            let (traits, verdict) = lists.examine(&program);
            lists.drop_allowlisted_aliases(&mut program.exec);
            (program.exec, traits, verdict)
        }
        Err(Fault::Natural(Errno::ENOENT)) => {
            explanation
                .notes
                .push("it does not exist on this host, so the path is taken as written".into());
            let command =
                paths::to_bytes(&paths::Walk::new(paths::from_bytes(&path)).resolved).into();
            (
                Exec {
                    command,
                    args: argv[1..].into(),
                    cwd: myself.thread.link("cwd").unwrap_or_default(),
                    ..Exec::default()
                },
                Traits::default(),
                None,
            )
        }
        Err(Fault::Natural(errno)) => bail!("{}: {}", shown(&path), errno.desc()),
        Err(Fault::Opaque(why)) => bail!("{}: it would be refused: {why}", shown(&path)),
    };
    exec.run_as = Some(run_as.as_ref().map(|user| user.uid.as_raw()).or(uid).unwrap_or(u32::MAX));
    explanation.subject = shown_words([&exec.command].into_iter().chain(&exec.args));
    match route(profile, traits) {
        Route::React => explanation
            .notes
            .push(format!("in the {profile} profile it starts at once, and a denial kills it")),
        Route::Observe => explanation
            .notes
            .push(format!("in the {profile} profile it runs, and the verdict is only recorded")),
        Route::Prevent | Route::Pass | Route::Authorize => {}
    }
    let login = Login {
        user: user.into(),
        remote_address: question.remote_address.clone().unwrap_or_default(),
        privilege_level: question
            .privilege_level
            .or(config.privilege_level)
            .map_or(1, |level| level.0),
        ..Login::default()
    };
    match (verdict, rules) {
        (Some(denial), _) => {
            (explanation.decision, explanation.source) = ("deny".into(), denial.source)
        }
        _ if traits.allowlisted => {
            (explanation.decision, explanation.source) = ("allow".into(), "allowlist".into())
        }
        (None, None) => {
            (explanation.decision, explanation.source) = ("undecided".into(), "tacacs".into())
        }
        (None, Some(rules)) => {
            let (rules, run_as) = (rules?, Some(question.run_as.as_deref().unwrap_or(user)));
            let subject = command::Subject {
                login: &login,
                groups: uid.map(|_| &groups[..]),
                exec: &exec,
                run_as,
            };
            explanation.settle("local", &rules, subject.decide(&rules), &subject.facts());
        }
    }
    let is_open = ["local", "tacacs"].contains(&&*explanation.source);
    if question.ask_servers && is_open {
        let servers = ask_servers::ask(&authd, &login, &exec)?;
        explanation.subject = ask_servers::masked_line(&authd, &exec);
        if let Some(decision) = servers.decision {
            let subject = explanation.subject;
            explanation =
                Explanation { subject, notes: explanation.notes, ..Explanation::default() };
            (explanation.decision, explanation.source) = (decision.into(), "tacacs".into());
        }
        explanation.servers = Some(servers);
    } else if authd.uses(Method::Tacacs) && is_open && !is_local {
        explanation
            .notes
            .push("a TACACS+ server decides while one can be reached; none was asked (--ask-servers does)".into());
    }
    Ok(explanation)
}

fn about_agent_caller(pid: Pid, key: String, files: &Files) -> Result<Explanation> {
    let path = files.agent_policy_path(&files.wrapper()?);
    let policy = path.map_or_else(
        || AgentPolicy::parse(AgentPolicy::PERMISSIVE),
        |path| file::load(&path, AgentPolicy::parse),
    )?;
    let gone = || error!("there is no process {pid}, or it is not yours to inspect");
    let peer = Peer::of_process(pid).ok_or_else(gone)?;
    let login = Registry::system().place(Process(pid)).flatten();
    // A tmux server can make its client run a command, and outside a session nothing would stop it.
    let caller =
        caller::describe(&peer, &policy, None, login.is_some(), |_| None).ok_or_else(gone)?;
    let subject = caller.process.as_ref().map(|process| {
        format!("{} (pid {pid}): {}", shown(&process.executable), shown_words(&process.argv))
    });
    let usage =
        AgentUse { key, kind: "userauth".into(), caller: Some(caller), ..AgentUse::default() };
    let user = login.map_or_else(|| accounts::name_of(peer.uid), |login| login.user);
    let (groups, destination) =
        (accounts::groups_of(&user)?, Destination::by_command_line(usage.caller.as_ref(), None));
    let descriptions = destination.describe(&policy, &usage, &user, Some(&groups));
    let mut explanation =
        Explanation { subject: subject.unwrap_or_default(), ..Explanation::default() };
    explanation.settle(
        "agent_policy",
        &policy.rules,
        policy.rules.decide(&descriptions),
        &descriptions[0],
    );
    explanation.notes.push("taken as a login to the host on its command line; session-bind and the tmux window are known only in a real request".into());
    Ok(explanation)
}
