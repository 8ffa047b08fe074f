//! Asks the daemon about requests for approval, in the name of the person behind this process.

use super::{
    Endpoint,
    proto::{ApprovalsCall, ApprovalsReply, Person},
};
use base::error::Result;
use host::person;
use std::time::Duration;

/// The id of an agent's confirmation is shorter, so `sessionctl approve` can tell the two apart.
pub const ID_BYTES: usize = 6;

/// What an approver gives to `ssh-keygen -Y sign -n`.
pub const NAMESPACE: &str = "session-wrapper-approval";
pub const MAX_WAIT: Duration = Duration::from_secs(30);

pub fn is_request_id(text: &str) -> bool {
    text.len() == 2 * ID_BYTES && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// `words` is `list`, `allow ID`, `allow ID SIGNATURE`, `deny ID MESSAGE` or `show ID SECONDS`.
/// `caller_uid` is the real uid of who asks.
pub fn ask(endpoint: &Endpoint, words: &[String], caller_uid: u32) -> Result<ApprovalsReply> {
    let word = |position| words.get(position).map_or("", String::as_str);
    let mut call = ApprovalsCall { id: word(1).to_lowercase(), caller_uid, ..Default::default() };
    match (word(0), is_request_id(word(1))) {
        ("list", _) if words.len() == 1 => {}
        ("allow", true) => (call.approve, call.signature) = (true, word(2).into()),
        ("deny", true) => call.message = word(2).into(),
        ("show", true) => call.show_after_seconds = Some(word(2).parse().unwrap_or(0)),
        _ => bail!("use `sessionctl approve` or `sessionctl request`"),
    }
    // Another user's code can run in the approver's login, as their `.bashrc` does after `su`.
    if let Some(login) = person::ssh_login().filter(|login| [0, login.uid].contains(&caller_uid)) {
        call.approver = Some(Person { name: login.user, uid: login.uid });
        (call.session, call.auth_info) = (login.session.unwrap_or_default(), login.auth_info);
    }
    call.login_uid = person::login_uid();
    endpoint.call_once(MAX_WAIT + Duration::from_secs(20), async |client| {
        client.max_decoding_message_size(256 << 20).approvals(call).await
    })
}
