//! Lists the rules that apply to one login. The listing reveals no other user or their rules.

use super::{
    command_fields::{CommandField, CommandRule},
    matcher::Matcher,
    request::CommandRequest,
    rule::Field,
    rules::Rules,
};
use base::text::sanitized;

/// What the local rules do for a login.
#[derive(Clone, Copy)]
pub enum RulesRole {
    Deciding,
    /// TACACS+ servers decide. The rules may decide in an outage, and may limit what servers permit.
    BesideServers {
        falls_back: bool,
        limits: bool,
    },
}

pub fn lines(rules: Option<&Rules>, login: &CommandRequest, role: RulesRole) -> Vec<String> {
    let facts = login.facts();
    let is_theirs = |rule: &&CommandRule| {
        let is_final =
            |field: CommandField| field.is_about_the_login() || field == CommandField::NotAfter;
        !rule.is_about_login() && !rule.unmet(&facts).any(|unmet| is_final(unmet.field))
    };
    let theirs = || rules.into_iter().flat_map(|rules| &rules.policy.rules).filter(is_theirs);
    let verdicts = |with_limits| {
        let default =
            rules.map(|rules| format!("{:5} all else", rules.policy.default_action.word()));
        theirs().map(move |rule| line(rule, action(rule), with_limits)).chain(default)
    };
    let RulesRole::BesideServers { falls_back, limits } = role else {
        return verdicts(true).map(sanitized).collect();
    };
    let mut lines = vec![
        "A TACACS+ server decides while one can be reached, and does not list what it permits."
            .to_owned(),
    ];
    if falls_back {
        lines.extend(verdicts(limits));
    } else if limits {
        lines.extend(
            theirs().filter(|rule| rule.has_limits()).map(|rule| line(rule, "limit", true)),
        );
    }
    lines.into_iter().map(sanitized).collect()
}

fn action(rule: &CommandRule) -> &'static str {
    if rule.needs_approval() { super::approval::ACTION } else { rule.action.word() }
}

fn line(rule: &CommandRule, action: &str, with_limits: bool) -> String {
    let written = |field| {
        rule.condition(field).map(|condition| &*condition.written).filter(|text| !text.is_empty())
    };
    let plain = |text: &str| text.replace("` or `", ", ").replace('`', "");
    let mut parts = vec![written(CommandField::Command).map_or("any command".into(), plain)];
    if let [Matcher::Options(options)] = rule.matchers(CommandField::Args) {
        parts.extend(options.written.iter().map(|option| format!("[{option}]")));
    }
    match written(CommandField::Args) {
        Some("``") => parts.push("with no argument".into()),
        Some(args) => parts.push(args.into()),
        None => {}
    }
    parts.extend(written(CommandField::Env).map(|env| format!("with {env}")));
    parts.extend(written(CommandField::Cwd).map(|cwd| format!("in {}", plain(cwd))));
    for (field, lead) in [
        (CommandField::RunAsGroup, "with sudo -g"),
        (CommandField::NotBefore, "from"),
        (CommandField::NotAfter, "until"),
        (CommandField::Hours, "during"),
        (CommandField::Reason, "with the reason"),
    ] {
        parts.extend(
            written(field).map(|text| format!("{lead} {}", plain(&text.replace("``", "`none`")))),
        );
    }
    // The exceptions for a login would name other users.
    for except in rule.exceptions.iter().filter(|except| !except.field.is_about_the_login()) {
        parts.push(format!("except {} {}", except.field.key(), plain(&except.written)));
    }
    parts.extend(rule.names(CommandField::BySudo, b"true").then(|| "through sudo".into()));
    if with_limits {
        parts.extend(rule.starts_nothing().then(|| "(starts nothing)".into()));
        parts.extend(rule.confine.as_ref().map(|confine| format!("(confined: {confine})")));
    }
    let whom = match written(CommandField::RunAs) {
        Some(users) => format!("as {}: ", plain(users)),
        None if rule.condition(CommandField::AsOther).is_some() => "as yourself: ".into(),
        None => String::new(),
    };
    parts.extend(rule.needs_approval().then(|| format!("(by {})", rule.approvers.join(", "))));

    format!("{action:5} {whom}{}", parts.join(" "))
}
