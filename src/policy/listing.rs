//! What one login may run, in the rules' own words. It names nobody else, and no rule for others.

use super::{
    command::CommandRequest,
    engine::{Action, Rule},
    matcher::Matcher,
    rules::{Rules, Version},
};
use crate::{
    base::text::sanitized,
    rpc::proto::{Exec, Login},
};

const ABOUT_THE_LOGIN: [&str; 4] = ["user", "group", "remote_address", "privilege_level"];

pub fn lines(rules: &Rules, login: &Login, groups: Option<&[String]>) -> Vec<String> {
    let exec = Exec::default();
    let facts = CommandRequest { login, groups, exec: &exec, run_as: None }.facts(rules.version);
    let is_theirs = |rule: &&Rule| {
        !rule.is_about_login()
            && rule.unmet(&facts).all(|unmet| !ABOUT_THE_LOGIN.contains(&&*unmet.field))
    };
    let theirs = rules.policy.rules.iter().filter(is_theirs).map(|rule| line(rule, rules.version));
    theirs
        .chain([format!("{:5} all else", rules.policy.default_action.word())])
        .map(sanitized)
        .collect()
}

fn line(rule: &Rule, version: Version) -> String {
    let written = |field| {
        rule.condition(field).map(|condition| &*condition.written).filter(|text| !text.is_empty())
    };
    let plain = |text: &str| text.replace("` or `", ", ").replace('`', "");
    let mut parts = vec![written("command").map_or("any command".into(), plain)];
    if let [Matcher::Options(options)] = rule.matchers("args") {
        parts.extend(options.written.iter().map(|option| format!("[{option}]")));
    }
    match written("args") {
        Some("``") => parts.push("with no argument".into()),
        Some(args) => parts.push(args.into()),
        None => {}
    }
    parts.extend(written("env").map(|env| format!("with {env}")));
    parts.extend(written("cwd").map(|cwd| format!("in {}", plain(cwd))));
    let whom = match written("run_as") {
        Some(users) => format!("as {}: ", plain(users)),
        None if version == Version::Two && rule.action == Action::Allow => "as yourself: ".into(),
        None => String::new(),
    };
    format!("{:5} {whom}{}", rule.action.word(), parts.join(" "))
}
