//! `sessionctl explain` without `--user`. The command is followed here, with the caller's own view of
//! the files, and the daemon gives the verdict on each exec.

use super::{Explanation, first_state, follow, wrapper_lists};
use crate::{files::Files, live::own_login};
use base::error::{Context, Result};
use config::profile::Profile;
use host::{accounts, procfs::Process};
use policy::{request::HostAndTime, simulation::Simulation};
use prost::Message;
use rpc::{
    inquiry::Topic,
    proto::{Decision, Exec, Login, Verdict},
};
use std::ffi::OsString;

fn ask(exec: &Exec) -> Result<Option<Verdict>> {
    let answer = own_login::inquire(Topic::Explain, &exec.encode_to_vec())?;
    let verdict = Verdict::decode(&answer[..]).context("the daemon's answer")?;
    Ok((verdict.decision() != Decision::Unspecified).then_some(verdict))
}

pub fn explain(command: &[OsString], files: &Files) -> Result<Explanation> {
    let (config, credentials) =
        (files.wrapper()?, Process::current().status().context("/proc")?.access);
    let account =
        accounts::by_uid(credentials.uid).ok_or_else(|| error!("your uid has no name"))?;
    let groups = accounts::group_names(&credentials.all_groups())?;
    let profile = config.profile.for_user(&account.name, &groups).unwrap_or(Profile::STRICTEST);
    let simulation = Simulation {
        login: &Login { user: account.name.clone(), ..Login::default() },
        groups: None,
        host_and_time: HostAndTime { host: None, time: None },
        reason: "",
        user: &credentials,
        home: Some(&account.dir),
        lists: &wrapper_lists(credentials.uid, &config, files)?,
        rules: None,
        servers: None,
        daemon: Some(&ask),
    };
    let home = account.dir.to_string_lossy();
    let state = &mut first_state(&config, (&account.name, &groups), &home, ".".as_ref())?;
    let mut explained = Vec::from_iter(follow(&simulation, command, state)?.iter().map(|step| {
        let confinement = step.verdict.as_ref().and_then(|verdict| verdict.confinement.clone());
        let mut explanation = Explanation::of_step(step, &simulation, profile, None, confinement);
        if step.verdict.is_none() {
            explanation.notes.insert(0, "a TACACS+ server decides, and was not asked".into());
        }
        explanation
    }));
    let last = explained.pop().unwrap_or_default();
    Ok(Explanation { after: explained, ..last })
}
