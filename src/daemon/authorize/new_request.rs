//! Makes a request for approval, with the text that an approver can sign and its record.

use super::{
    approval_store::{StoredRequest, WAITING_SECONDS},
    party::Party,
};
use base::{
    error::{Error, Result},
    text::{sha256_hex, to_utf8},
};
use command::{approval::NO_PERSON, variables};
use host::{registry::random_id, system::host_name};
use people::{Credential, People, request_text};
use policy::{CommandRule, request::CommandRequest};
use record::{Record, mask::Masker};
use rpc::{
    approvals::ID_BYTES,
    proto::{ApprovalFacts, ApprovalRequest, Login},
};

const MASKED: &str = "*** stands for a secret; 'sessionctl approve' on the host shows it";
const HIDES_CODE: &str =
    "what *** hides could be a command, so only 'sessionctl approve' on the host can answer";

fn texts(words: &[Vec<u8>]) -> Vec<String> {
    words.iter().map(|word| to_utf8(word)).collect()
}

/// Fails unless one person is known to ask, since any other could be the approver.
fn party_of(login: &Login, facts: &ApprovalFacts, people: &People) -> Result<Party> {
    let is_known = match (&*login.person, facts.requesters.first()) {
        ("", Some(first)) => {
            first.uid != 0 && !people.is_shared(&first.name) && !people.needs_person(login)
        }
        ("", None) => false,
        (name, _) => people.behind(&login.auth_info)?.is_some_and(|person| person.name == name),
    };
    if !is_known {
        return Err(Error::new(NO_PERSON));
    }
    let mut party = Party::default();
    party.add_keys(
        [&login.auth_info, &facts.auth_info]
            .into_iter()
            .flat_map(|lines| Credential::all_in(lines)),
        people,
    );
    Ok(party)
}

/// How many characters a shell would take to end a word or to run something.
fn shell_syntax_in(request: &ApprovalRequest) -> usize {
    let text = request.args.iter().chain(&request.variables).flat_map(|word| word.chars());
    text.filter(|c| c.is_whitespace() || "$`;|&<>()".contains(*c)).count()
}

/// Returns the request, and the record that announces it.
pub fn make(
    asked: &CommandRequest,
    (rule, facts): (&CommandRule, &ApprovalFacts),
    people: &People,
    masker: &Masker,
    now: i64,
) -> Result<(StoredRequest, Record)> {
    let CommandRequest { login, exec, .. } = *asked;
    let set_by_user = exec.env.iter().map(|one| [&one.name[..], b"=", &one.value].concat());
    let set_by_user = Vec::from_iter(set_by_user);
    let (user, group) = match exec.sudo.as_ref().filter(|sudo| sudo.edits) {
        Some(sudo) => (sudo.target.clone(), &sudo.group),
        None => (
            asked.run_as.map_or_else(|| exec.run_as.unwrap_or(u32::MAX).to_string(), String::from),
            if exec.run_as_group.is_empty() { &exec.sudo_group } else { &exec.run_as_group },
        ),
    };
    // The retry has to be the same in all that is set here.
    let same = ApprovalRequest {
        user: login.user.clone(),
        account: if login.person.is_empty() { String::new() } else { login.account.clone() },
        approvers: rule.approvers.clone(),
        command: to_utf8(&exec.command),
        called: to_utf8(&exec.argv0),
        args: texts(&exec.args),
        run_as: if group.is_empty() { user } else { format!("{user}:{group}") },
        cwd: to_utf8(&exec.cwd),
        variables: texts(&[&set_by_user[..], &facts.environment].concat()),
        starts: rule.starts.as_ref().map(ToString::to_string).unwrap_or_default(),
        confinement: rule.confine.as_ref().map(ToString::to_string).unwrap_or_default(),
        ..ApprovalRequest::default()
    };
    let digested =
        serde_json::json!([same, exec.identity, exec.called, exec.run_as, facts.requesters]);
    let request = ApprovalRequest {
        id: random_id::<ID_BYTES>()?,
        session: login.session.clone(),
        requested: now,
        expires: now + WAITING_SECONDS,
        rule: rule.name.clone(),
        reason: exec.reason.clone(),
        ..same
    };

    // The text goes into the log and into notices. Of a login's own environment, which may hold any
    // secret, it has only the values that load code.
    let (loading, others): (Vec<_>, Vec<_>) = (facts.environment.iter().cloned())
        .partition(|entry| variables::always_loads_code(variables::split(entry).0));
    let shown =
        ApprovalRequest { variables: texts(&[set_by_user, loading].concat()), ..request.clone() };
    let mask = |text: &String| to_utf8(&masker.line(&base::text::unescape(text)));
    let mut masked = ApprovalRequest {
        args: texts(&masker.mask_exec_args(exec)),
        variables: shown.variables.iter().map(mask).collect(),
        reason: to_utf8(&masker.line(exec.reason.as_bytes())),
        ..shown.clone()
    };
    let hides_code = shell_syntax_in(&masked) != shell_syntax_in(&shown);
    let names = others.iter().map(|entry| to_utf8(variables::split(entry).0) + "=***");
    masked.variables.extend(names);
    let is_masked = (&masked.args, &masked.variables) != (&shown.args, &shown.variables);
    let note = match (hides_code, is_masked) {
        (true, _) => HIDES_CODE,
        (_, true) => MASKED,
        _ => "",
    };
    let host = host_name();
    let text = request_text::to_sign(
        &masked,
        host.as_deref().unwrap_or_default(),
        &random_id::<16>()?,
        note,
    );

    let given = |text: String| Some(text).filter(|text| !text.is_empty());
    let record = Record {
        account: given(masked.account),
        request: Some(masked.id),
        command: Some(masked.command),
        args: Some(masked.args),
        run_as: Some(masked.run_as),
        cwd: Some(masked.cwd),
        rule: Some(masked.rule),
        reason: given(masked.reason),
        approvers: Some(masked.approvers),
        until: Some(Record::timestamp(masked.expires.saturating_mul(1_000_000))),
        text: Some(text.clone()),
        ..Record::now("request", &login.session, &login.user)
    };
    let stored = StoredRequest {
        command_digest: sha256_hex(&digested.to_string()),
        files_digest: facts.files_digest.clone(),
        requesters: facts.requesters.clone(),
        party: party_of(login, facts, people)?,
        request,
        text,
        signable_on: host.filter(|_| !hides_code),
        answer: None,
        written: Default::default(),
        refused_attempts: 0,
    };
    Ok((stored, record))
}
