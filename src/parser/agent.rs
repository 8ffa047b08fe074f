//! Answers a supervisor's questions about its agent socket, and holds the agent's rules.

use super::agent_protocol::{
    binding,
    destination::Destination,
    known_hosts::KnownHosts,
    request::{self, AgentRequest, SignaturePurpose, fingerprint_of},
};
use base::{error::Error, sync::lock};
use host::paths;
use policy::{Action, AgentField, agent::AgentPolicy};
use prost::Message;
use rpc::approvals::NAMESPACE;
use rpc::parser::{
    AgentQuestion, AgentRules, ExtensionAnswer, LoadAnswer, ParserChannel, Remark, RulePath,
    RuleText, SignAnswer, SignRequest, agent_question::What, extension_answer::Kind, load_answer,
    sign_answer,
};
use std::{
    convert::Infallible,
    io,
    path::Path,
    sync::{Mutex, OnceLock},
};

/// Loading the rules needs the channel too, to have their paths looked up.
static CHANNEL: OnceLock<Mutex<ParserChannel>> = OnceLock::new();

fn exchange<Next: Message + Default>(answer: &impl Message) -> io::Result<Next> {
    let mut channel = lock(CHANNEL.get().ok_or(io::ErrorKind::NotConnected)?);
    channel.send(answer)?;
    channel.receive()
}

pub fn serve(mut channel: ParserChannel) -> io::Result<Infallible> {
    let (mut question, mut policy): (AgentQuestion, _) = (channel.receive()?, None);
    CHANNEL.get_or_init(|| channel.into());
    loop {
        question = match (question.what, &policy) {
            (Some(What::Load(text)), _) => exchange(&load(&text, &mut policy)),
            (Some(What::Sign(request)), Some(policy)) => exchange(&sign(request, policy)),
            (Some(What::Extension(frame)), _) => exchange(&extension(&frame)),
            (Some(What::ExtensionList(reply)), _) => {
                exchange(&request::without_refused_extensions(&reply))
            }
            (Some(What::Caller(caller)), Some(policy)) => {
                exchange(&policy.coding_agent(&caller).unwrap_or_default().to_owned())
            }
            _ => Err(io::ErrorKind::InvalidData.into()),
        }?;
    }
}

fn look_up(path: &Path) -> RulePath {
    let what = Some(load_answer::What::LookUp(paths::to_bytes(path).into()));
    exchange(&LoadAnswer { what }).unwrap_or_else(|_| sys::process::exit_now(0))
}

fn load(file: &RuleText, current: &mut Option<AgentPolicy>) -> LoadAnswer {
    let remark = |error: &Error| Remark {
        line: error.line.map(|line| line as u64),
        message: error.message.clone(),
    };
    let is_looser = |new: &AgentPolicy| {
        current.as_ref().is_some_and(|old| new.rules.lacks_restrictions_of(&old.rules))
    };
    let what = match AgentPolicy::parse_with(&file.text, Some(look_up)) {
        Err(fault) => Some(load_answer::What::Fault(remark(&fault))),
        Ok(new) if file.may_be_a_part && is_looser(&new) => None,
        Ok(new) => {
            let policy = current.insert(new);
            Some(load_answer::What::Loaded(AgentRules {
                captured: policy.captured.iter().cloned().collect(),
                max_pending: policy.max_pending as u32,
                restrict: policy.has_rules(),
                name_groups: policy.rules.fields().contains(&AgentField::Group),
                warnings: policy.rules.load_context.warnings.iter().map(remark).collect(),
            }))
        }
    };
    LoadAnswer { what }
}

fn sign(request: SignRequest, policy: &AgentPolicy) -> SignAnswer {
    let SignRequest {
        frame,
        bindings,
        usage,
        known_hosts,
        user,
        account,
        groups,
        groups_are_known,
    } = request;
    let (Some(AgentRequest::Sign { key, data }), Some(mut usage)) =
        (AgentRequest::parse(&frame), usage)
    else {
        return SignAnswer::default();
    };
    let purpose = SignaturePurpose::of(data);
    (usage.key, usage.kind) = (fingerprint_of(key), purpose.kind());
    let mut answer =
        SignAnswer { key: usage.key.clone(), kind: usage.kind.clone(), ..SignAnswer::default() };
    if let Some(caller) = &mut usage.caller {
        answer.coding_agent = policy.coding_agent(caller).unwrap_or_default().into();
        caller.coding_agent.clone_from(&answer.coding_agent);
    }

    let known_hosts = KnownHosts(String::from_utf8_lossy(&known_hosts).into());
    let named = Vec::from_iter(if bindings.is_empty() { [].into() } else { policy.named_hosts() });
    let found = match usage.key.is_empty() {
        true => Err("the key is malformed"),
        // Whoever can use this socket could otherwise approve with its owner's key.
        false if purpose == (SignaturePurpose::File { namespace: NAMESPACE.as_bytes() }) => {
            Err("a forwarded key cannot sign an approval; sign it where the key is")
        }
        false => {
            Destination::find(&purpose, &bindings, usage.caller.as_ref(), &named, &known_hosts)
        }
    };
    let destination = match found {
        Ok(destination) => destination,
        Err(why) => {
            let action = sign_answer::Action::Refuse.into();
            return SignAnswer { action, message: why.into(), ..answer };
        }
    };

    let groups = groups_are_known.then_some(&groups[..]);
    let mut descriptions = destination.describe(&usage, &user, groups);
    if account != user {
        descriptions.extend(destination.describe(&usage, &account, groups));
    }
    let ruling = policy.rules.decide(&descriptions);
    answer.set_action(match ruling.action {
        Action::Allow => sign_answer::Action::Allow,
        Action::Deny => sign_answer::Action::Deny,
        Action::Confirm => sign_answer::Action::Confirm,
        Action::Authorize => sign_answer::Action::Authorize,
    });
    SignAnswer {
        rule: ruling.rule_name().into(),
        message: ruling.message().into(),
        destination: destination.names.first().cloned().unwrap_or_default(),
        destination_source: destination.source,
        host_key: destination.host_key,
        ..answer
    }
}

fn extension(frame: &[u8]) -> ExtensionAnswer {
    let of_kind = |kind: Kind| ExtensionAnswer { kind: kind.into(), ..ExtensionAnswer::default() };
    match AgentRequest::parse(frame) {
        None | Some(AgentRequest::Sign { .. }) => of_kind(Kind::Malformed),
        Some(AgentRequest::Query) => of_kind(Kind::Query),
        Some(AgentRequest::OtherExtension) => of_kind(Kind::Other),
        Some(AgentRequest::Bind(bind)) => {
            let verified = binding::verify(&bind);
            ExtensionAnswer {
                host_key: fingerprint_of(bind.host_key),
                forwarding: bind.forwarding,
                refusal: verified.as_ref().err().copied().unwrap_or_default().into(),
                binding: verified.ok(),
                ..of_kind(Kind::Bind)
            }
        }
    }
}

pub fn fuzz(frame: &[u8]) {
    extension(frame);
    let usage = Some(Default::default());
    let request = SignRequest { frame: frame.into(), usage, ..SignRequest::default() };
    if let Ok(policy) = AgentPolicy::parse("default_action: deny") {
        assert_ne!(sign(request, &policy).action(), sign_answer::Action::Allow);
    }
}
