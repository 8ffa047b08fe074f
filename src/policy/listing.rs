//! Lists the rules that apply to one login. The listing reveals no other user or their rules.

use super::{
    command_fields::{CommandField, CommandRule},
    matcher::Matcher,
    request::CommandRequest,
    rule::Field,
    rules::Rules,
};
use base::text::sanitized;
use rpc::proto::Confinement;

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

/// A rule as it counts for one login.
pub struct ListedRule<'r> {
    pub rule: &'r CommandRule,
    /// `limit` for a rule that only limits what a server permits.
    pub action: &'static str,
    with_limits: bool,
}

pub struct Listing<'r> {
    pub is_beside_servers: bool,
    pub rules: Vec<ListedRule<'r>>,
    /// `None` if the rules never decide.
    pub default_action: Option<&'static str>,
}

pub fn of<'r>(rules: Option<&'r Rules>, login: &CommandRequest, role: RulesRole) -> Listing<'r> {
    let facts = login.facts();
    let is_theirs = |rule: &&CommandRule| {
        let is_final =
            |field: CommandField| field.is_about_the_login() || field == CommandField::NotAfter;
        !rule.is_about_login() && !rule.unmet(&facts).any(|unmet| is_final(unmet.field))
    };
    let (decides, with_limits) = match role {
        RulesRole::Deciding => (true, true),
        RulesRole::BesideServers { falls_back, limits } => (falls_back, limits),
    };
    let listed = |rule: &'r CommandRule| {
        let action = match decides {
            true if rule.needs_approval() => super::approval::ACTION,
            true => rule.action.word(),
            false => (with_limits && rule.has_limits()).then_some("limit")?,
        };
        Some(ListedRule { rule, action, with_limits })
    };
    let theirs = rules.into_iter().flat_map(|rules| &rules.policy.rules).filter(is_theirs);
    Listing {
        is_beside_servers: !matches!(role, RulesRole::Deciding),
        rules: theirs.filter_map(listed).collect(),
        default_action: rules.filter(|_| decides).map(|all| all.policy.default_action.word()),
    }
}

impl Listing<'_> {
    pub fn lines(&self) -> Vec<String> {
        let servers =
            "A TACACS+ server decides while one can be reached, and does not list what it permits.";
        let first = self.is_beside_servers.then(|| servers.into());
        let last = self.default_action.map(|action| format!("{action:5} all else"));
        first.into_iter().chain(self.rules.iter().map(ListedRule::line)).chain(last).collect()
    }
}

impl ListedRule<'_> {
    pub fn options(&self) -> Option<&[String]> {
        let [Matcher::Options(options)] = self.rule.matchers(CommandField::Args) else {
            return None;
        };
        Some(&options.written)
    }

    pub fn confinement(&self) -> Option<&Confinement> {
        self.rule.confine.as_ref().filter(|_| self.with_limits)
    }

    pub fn line(&self) -> String {
        let Self { rule, action, with_limits } = *self;
        let written = |field| {
            rule.condition(field)
                .map(|condition| &*condition.written)
                .filter(|text| !text.is_empty())
        };
        let plain = |text: &str| text.replace("` or `", ", ").replace('`', "");
        let mut parts = vec![written(CommandField::Command).map_or("any command".into(), plain)];
        parts.extend(self.options().into_iter().flatten().map(|option| format!("[{option}]")));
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
                written(field)
                    .map(|text| format!("{lead} {}", plain(&text.replace("``", "`none`")))),
            );
        }
        // The exceptions for a login would name other users.
        for except in rule.exceptions.iter().filter(|except| !except.field.is_about_the_login()) {
            parts.push(format!("except {} {}", except.field.key(), plain(&except.written)));
        }
        parts.extend(rule.names(CommandField::BySudo, b"true").then(|| "through sudo".into()));
        parts.extend((with_limits && rule.starts_nothing()).then(|| "(starts nothing)".into()));
        parts.extend(self.confinement().map(|confine| format!("(confined: {confine})")));
        let whom = match written(CommandField::RunAs) {
            Some(users) => format!("as {}: ", plain(users)),
            None if rule.condition(CommandField::AsOther).is_some() => "as yourself: ".into(),
            None => String::new(),
        };
        parts.extend(rule.needs_approval().then(|| format!("(by {})", rule.approvers.join(", "))));

        sanitized(format!("{action:5} {whom}{}", parts.join(" ")))
    }
}
