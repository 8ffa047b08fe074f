//! The arguments of TACACS+, which `tacacsrs.agent.v1` carries too.

use super::proto::Login;
use base::text::to_printable;
use std::fmt::Write;

/// A field's length, and the count of arguments, are one byte each.
pub const MAX_FIELD_BYTES: usize = 255;
pub const MAX_ARGUMENTS: usize = 255;

pub const MAX_PASSED_ON: usize = 8;
pub const MAX_PASSED_ON_BYTES: usize = 128;
/// The names that RFC 8907 defines or that the daemon sends. A user's variable may take none of
/// them.
const RESERVED: &str = "service protocol cmd cmd-arg acl inacl outacl addr addr-pool timeout idletime \
    autocmd noescape nohangup priv-lvl priv_lvl task_id start_time stop_time elapsed_time timezone \
    event reason err_msg count exit_status ssh_original_command";

/// Escapes bytes reversibly as printable ASCII, which is all that RFC 8907 (section 3.7) allows.
pub fn to_ascii(bytes: &[u8]) -> String {
    let printable = to_printable(bytes);
    if printable.is_ascii() {
        return printable;
    }
    let mut text = String::new();
    for byte in printable.bytes() {
        if byte.is_ascii() {
            text.push(byte.into());
        } else {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// Whether a variable of the login may be passed on under this name.
pub fn is_free_name(name: &str) -> bool {
    (1..=32).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        && !RESERVED.split(' ').any(|reserved| reserved.eq_ignore_ascii_case(name))
}

/// Whether a variable's value has the form of an id, and so cannot pass for more fields in a log.
pub fn is_plain_value(value: &str) -> bool {
    (1..=MAX_PASSED_ON_BYTES).contains(&value.len())
        && value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/+@|".contains(&byte))
}

/// The fields for a login's variables. They are optional, so a server may ignore them.
pub fn passed_on(login: &Login) -> impl Iterator<Item = String> {
    let variables = login.passed_on.iter().take(MAX_PASSED_ON);
    variables
        .filter(|one| is_free_name(&one.attribute) && is_plain_value(&one.value))
        .map(|one| format!("{}*{}", one.attribute, one.value))
}

/// `name=value` when mandatory, `name*value` when not.
pub type Attribute = super::agent_v1::AuthorizationArg;

impl Attribute {
    pub fn new(name: &str, value: impl ToString) -> Self {
        Self { name: name.into(), mandatory: true, value: value.to_string() }
    }

    /// Text without a separator counts as mandatory, so that it is not ignored.
    pub fn parse(text: &str) -> Self {
        let (name, rest) = text.split_at(text.find(['=', '*']).unwrap_or(text.len()));
        Self {
            name: name.into(),
            mandatory: !rest.starts_with('*'),
            value: rest.get(1..).unwrap_or("").into(),
        }
    }
}

impl std::fmt::Display for Attribute {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}{}", self.name, if self.mandatory { '=' } else { '*' }, self.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::PassedOn;
    use base::text::unescape;
    use testing::{bytes_from, for_seeds};

    #[test]
    fn any_bytes_become_printable_ascii_and_can_be_read_back() {
        assert_eq!(to_ascii("a é\t".as_bytes()), r"a \xc3\xa9\x09");
        for_seeds(|rng| {
            let bytes = bytes_from(rng, b"\\x4a \n\x7f\xc3\xa9\xff", 12);
            assert!(to_ascii(&bytes).bytes().all(|byte| (b' '..=b'~').contains(&byte)));
            assert_eq!(unescape(&to_ascii(&bytes)), bytes);
        });
    }

    #[test]
    fn only_plain_variables_under_free_names_are_passed_on() {
        let long = "a".repeat(129);
        let given =
            [("traceid", "00-4b.f9"), ("CMD", "ls"), ("a=b", "c"), ("x", "a b"), ("y", &long)];
        let variables =
            given.map(|(name, value)| PassedOn { attribute: name.into(), value: value.into() });
        let login = Login { passed_on: variables.into(), ..Login::default() };
        assert_eq!(Vec::from_iter(passed_on(&login)), ["traceid*00-4b.f9"]);
    }
}
