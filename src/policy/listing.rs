//! Lists the rules that apply to one login. The listing reveals no other user or their rules.

use super::{
    command::{CommandRequest, HostAndTime},
    command_fields::{CommandField, CommandRule},
    matcher::Matcher,
    rule::Field,
    rules::Rules,
};
use crate::{
    base::text::sanitized,
    rpc::proto::{Exec, Login},
};

pub fn lines(
    rules: &Rules,
    login: &Login,
    groups: Option<&[String]>,
    host_and_time: HostAndTime,
) -> Vec<String> {
    let exec = Exec::default();
    let facts = CommandRequest { login, groups, exec: &exec, run_as: None, host_and_time }.facts();
    let is_theirs = |rule: &&CommandRule| {
        let is_final =
            |field: CommandField| field.is_about_the_login() || field == CommandField::NotAfter;
        !rule.is_about_login() && !rule.unmet(&facts).any(|unmet| is_final(unmet.field))
    };
    let theirs = rules.policy.rules.iter().filter(is_theirs).map(line);
    theirs
        .chain([format!("{:5} all else", rules.policy.default_action.word())])
        .map(sanitized)
        .collect()
}

fn line(rule: &CommandRule) -> String {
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
    parts.extend(rule.confine.as_ref().map(|confine| format!("(confined: {confine})")));
    let whom = match written(CommandField::RunAs) {
        Some(users) => format!("as {}: ", plain(users)),
        None if rule.condition(CommandField::AsOther).is_some() => "as yourself: ".into(),
        None => String::new(),
    };
    parts.extend(rule.needs_approval().then(|| format!("(by {})", rule.approvers.join(", "))));
    let action = if rule.needs_approval() { super::approval::ACTION } else { rule.action.word() };
    format!("{action:5} {whom}{}", parts.join(" "))
}
