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

pub fn interpret(
    status: u8,
    message: &str,
    asked: &[Attribute],
    returned: &[Attribute],
) -> Verdict {
    let verdict =
        |decision, message: &str| Verdict::new(decision, Source::Tacacs, message.trim_end());
    match status {
        PASS_ADD | PASS_REPL => match honour(asked, returned) {
            Ok(privilege_level) => Verdict { privilege_level, ..verdict(Decision::Allow, message) },
            Err(what) => verdict(
                Decision::Deny,
                &format!("the server demands {what}, which cannot be honoured"),
            ),
        },
        FAIL => verdict(Decision::Deny, message),
        ERROR => verdict(Decision::Error, message),
        // The RFC has deprecated redirection, and says to treat it as a failure.
        FOLLOW => {
            verdict(Decision::Error, "the server redirects to another, which is not followed")
        }
        _ => Verdict::unavailable(format!("the reply has the unknown status {status}")),
    }
}

/// The privilege level that a permit grants, or the condition in it that we cannot meet.
fn honour(asked: &[Attribute], returned: &[Attribute]) -> Result<Option<u32>, String> {
    let is_command = |one: &&Attribute| one.mandatory && matches!(&*one.name, "cmd" | "cmd-arg");
    let mut command = returned.iter().filter(is_command).peekable();
    if command.peek().is_some() && !command.eq(asked.iter().filter(is_command)) {
        return Err("a different command".into());
    }
    let mut level = None;
    for attribute in returned.iter().filter(|one| !is_command(one)) {
        match (&*attribute.name, attribute.value.parse::<u32>()) {
            ("priv-lvl" | "priv_lvl", Ok(granted @ 0..=15)) => level = Some(granted),
            // Zero means that there is no limit to enforce.
            ("timeout" | "idletime", Ok(0)) => {}
            _ if attribute.mandatory && !asked.contains(attribute) => {
                return Err(format!("`{attribute}`"));
            }
            _ => {}
        }
    }
    Ok(level)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_permit_holds_only_if_its_conditions_are_met() {
        let attributes =
            |line: &str| line.split_terminator(' ').map(Attribute::parse).collect::<Vec<_>>();
        let asked = attributes("service=shell cmd=/c cmd-arg=a");
        for (returned, expected) in [
            ("", Ok(None)),
            ("priv-lvl=15", Ok(Some(15))),
            ("service=shell cmd=/c cmd-arg=a acl*5 timeout=0", Ok(None)),
            ("priv-lvl=16", Err(())),
            ("timeout=10", Err(())),
            ("service=ppp", Err(())),
            ("cmd=/c", Err(())),
            ("cmd-arg=a", Err(())),
            ("garbage", Err(())),
        ] {
            assert_eq!(honour(&asked, &attributes(returned)).map_err(drop), expected, "{returned}");
        }
    }
}
