//! What a server's answer to an authorization means (RFC 8907, section 6.2).

use super::{
    Source,
    attribute::Attribute,
    proto::{Decision, Verdict},
};

const PASS_ADD: u8 = 1;
const PASS_REPL: u8 = 2;
const FAIL: u8 = 16;
pub const ERROR: u8 = 17;
const FOLLOW: u8 = 33;

/// Which attributes of a reply the client may ignore, and which it can enforce.
#[derive(Default, Clone, Copy)]
pub struct ReplyOptions<'a> {
    /// The request starts a login whose supervisor enforces `timeout` and `idletime`.
    pub enforces_limits: bool,
    /// The attributes that the operator has chosen to ignore, even when they are mandatory.
    pub ignored: &'a [String],
    /// Every attribute that cannot be enforced is ignored, except a change to the command.
    pub lenient: bool,
}

/// Whether a status says yes or no, rather than that the server could not tell.
pub fn is_verdict(status: u8) -> bool {
    matches!(status, PASS_ADD | PASS_REPL | FAIL | FOLLOW)
}

pub fn status_name(status: u8) -> String {
    match status {
        PASS_ADD => "PASS_ADD".into(),
        PASS_REPL => "PASS_REPL".into(),
        FAIL => "FAIL".into(),
        ERROR => "ERROR".into(),
        FOLLOW => "FOLLOW".into(),
        _ => format!("unknown status {status}"),
    }
}

pub fn interpret(
    status: u8,
    message: &str,
    asked: &[Attribute],
    returned: &[Attribute],
    options: ReplyOptions,
) -> Verdict {
    let verdict =
        |decision, message: &str| Verdict::new(decision, Source::Tacacs, message.trim_end());
    match status {
        PASS_ADD | PASS_REPL => {
            apply_attributes(verdict(Decision::Allow, message), asked, returned, options)
                .unwrap_or_else(|what| {
                    let why = format!("the server demands {what}, which cannot be honoured");
                    verdict(Decision::Deny, &why)
                })
        }
        FAIL => verdict(Decision::Deny, message),
        ERROR => verdict(Decision::Error, message),
        // The RFC has deprecated redirection, and says to treat it as a failure.
        FOLLOW => {
            verdict(Decision::Error, "the server redirects to another, which is not followed")
        }
        _ => Verdict::unavailable(format!("the reply has the unknown status {status}")),
    }
}

/// Adds the server's level and limits to `permit`, or returns the condition that cannot be met.
fn apply_attributes(
    mut permit: Verdict,
    asked: &[Attribute],
    returned: &[Attribute],
    options: ReplyOptions,
) -> Result<Verdict, String> {
    let is_command = |one: &&Attribute| one.mandatory && matches!(&*one.name, "cmd" | "cmd-arg");
    let mut command = returned.iter().filter(is_command).peekable();
    if command.peek().is_some() && !command.eq(asked.iter().filter(is_command)) {
        return Err("a different command".into());
    }
    for attribute in returned.iter().filter(|one| !is_command(one)) {
        let Attribute { name, mandatory, value } = attribute;
        if options.ignored.iter().any(|ignored| ignored.eq_ignore_ascii_case(name)) {
            continue;
        }
        let is_echo = asked.iter().any(|ours| ours.name == *name && ours.value == *value);
        match (name.as_str(), value.parse::<u32>()) {
            ("priv-lvl" | "priv_lvl", Ok(level @ 0..=15)) => permit.privilege_level = Some(level),
            // Zero means that there is no limit to enforce.
            ("timeout" | "idletime", Ok(0)) => {}
            ("timeout", Ok(minutes)) if options.enforces_limits => permit.timeout_minutes = minutes,
            ("idletime", Ok(minutes)) if options.enforces_limits => permit.idle_minutes = minutes,
            _ if *mandatory && !is_echo && !options.lenient => {
                return Err(format!("`{attribute}`"));
            }
            _ => {}
        }
    }
    Ok(permit)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The level and the two limits, if it is a permit.
    fn permitted(returned: &str, options: ReplyOptions) -> Option<(Option<u32>, u32, u32)> {
        let attributes =
            |line: &str| line.split_terminator(' ').map(Attribute::parse).collect::<Vec<_>>();
        let asked = attributes("service=shell cmd=/c cmd-arg=a traceid*7");
        let verdict = interpret(PASS_ADD, "", &asked, &attributes(returned), options);
        let Verdict { privilege_level, timeout_minutes, idle_minutes, .. } = verdict;
        verdict.allows().then_some((privilege_level, timeout_minutes, idle_minutes))
    }

    #[test]
    fn a_permit_holds_only_if_its_conditions_are_met() {
        let plain = Some((None, 0, 0));
        for (returned, expected) in [
            ("", plain),
            ("priv-lvl=15", Some((Some(15), 0, 0))),
            ("service=shell cmd=/c cmd-arg=a acl*5 timeout=0 traceid=7", plain),
            ("priv-lvl=16", None),
            ("timeout=10", None),
            ("service=ppp", None),
            ("cmd=/c", None),
            ("cmd-arg=a", None),
            ("garbage", None),
        ] {
            assert_eq!(permitted(returned, ReplyOptions::default()), expected, "{returned}");
        }
    }

    #[test]
    fn terms_admit_limits_and_named_attributes_but_never_another_command() {
        let ignored = ["ACL".into(), "idletime".into(), "cmd".into()];
        let limiting = ReplyOptions { enforces_limits: true, ..ReplyOptions::default() };
        let ignoring = ReplyOptions { ignored: &ignored, ..limiting };
        let lenient = ReplyOptions { lenient: true, ..ReplyOptions::default() };
        assert_eq!(permitted("timeout=10 idletime*5", limiting), Some((None, 10, 5)));
        assert_eq!(permitted("timeout=soon", limiting), None);
        assert_eq!(permitted("acl=7 timeout=10 idletime=5", ignoring), Some((None, 10, 0)));
        assert_eq!(permitted("autocmd=x", ignoring), None);
        assert_eq!(permitted("autocmd=x priv-lvl=3", lenient), Some((Some(3), 0, 0)));
        assert_eq!((permitted("cmd=/d", ignoring), permitted("cmd=/d", lenient)), (None, None));
    }
}
