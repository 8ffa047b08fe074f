//! A request for approval as people read it.

use base::text::{hex, quoted_words};
use host::programs::tool_name;
use rpc::proto::ApprovalRequest;

pub fn command_line(request: &ApprovalRequest) -> String {
    quoted_words([&request.command].into_iter().chain(&request.args))
}

/// One value on a line of its own. It has no character that a reader could overlook, and none that
/// would end a chat's block of code.
pub fn line(label: &str, value: &str) -> String {
    let escaped = |c: char| match c {
        ' '..='~' if c != '`' => c.to_string(),
        _ if c.is_alphanumeric() => c.to_string(),
        _ => String::from_iter(c.to_string().bytes().map(|byte| format!("\\x{}", hex(&[byte])))),
    };
    match value {
        "" => String::new(),
        _ => format!("  {label:10} {}\n", String::from_iter(value.chars().map(escaped))),
    }
}

/// All of a request, however long.
pub fn details(request: &ApprovalRequest) -> String {
    let or_none = |text: String| if text.is_empty() { "(none)".into() } else { text };
    let is_renamed = request.called.as_bytes() != tool_name(request.command.as_bytes());
    let lines = [
        ("user", format!("{}, in login {}", request.user, request.session)),
        ("account", request.account.clone()),
        ("reason", or_none(request.reason.clone())),
        ("rule", request.rule.clone()),
        ("as", request.run_as.clone()),
        ("directory", quoted_words([&request.cwd])),
        ("variables", or_none(quoted_words(&request.variables))),
        ("command", command_line(request)),
        ("called", if is_renamed { quoted_words([&request.called]) } else { String::new() }),
        ("may start", request.starts.clone()),
        ("confined", request.confinement.clone()),
    ];
    lines.iter().map(|(label, value)| line(label, value)).collect()
}

/// What an approver signs. `nonce` ties it to one request, even among hosts of one name.
pub fn to_sign(request: &ApprovalRequest, host: &str, nonce: &str, note: &str) -> String {
    let until = jiff::Timestamp::from_second(request.expires).unwrap_or_default();
    [
        "session-wrapper: I approve that this command runs once.\n".into(),
        line("host", host),
        line("request", &format!("{}, until {until}", request.id)),
        details(request),
        line("approvers", &request.approvers.join(", ")),
        line("note", note),
        line("nonce", nonce),
    ]
    .concat()
}
