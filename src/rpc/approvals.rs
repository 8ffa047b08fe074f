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

pub fn is_request_id(text: &str) -> bool {
    text.len() == 2 * ID_BYTES && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// `words` is `list`, `allow ID` or `deny ID MESSAGE`. `caller` is the real uid of who asks.
pub fn ask(endpoint: &Endpoint, words: &[String], caller: u32) -> Result<ApprovalsReply> {
    let (id, approve, message) = match Vec::from_iter(words.iter().map(String::as_str))[..] {
        ["list"] => ("", false, ""),
        ["allow", id] if is_request_id(id) => (id, true, ""),
        ["deny", id, message] if is_request_id(id) => (id, false, message),
        _ => bail!("use `sessionctl approve`"),
    };
    let login = person::ssh_login();
    // Another user's code can run in the approver's login, as their `.bashrc` does after `su`.
    if caller != 0 && login.as_ref().is_none_or(|login| login.uid != caller) {
        let refusal = "an approver has to use their own SSH login, as themselves or as root".into();
        return Ok(ApprovalsReply { refusal, requests: Vec::new() });
    }
    let call = ApprovalsCall {
        approver: login.as_ref().map(|login| Person { name: login.user.clone(), uid: login.uid }),
        login_uid: person::login_uid(),
        session: login.and_then(|login| login.session).unwrap_or_default(),
        id: id.to_lowercase(),
        approve,
        message: message.into(),
    };
    endpoint.call_once(Duration::from_secs(20), async |client| {
        client.max_decoding_message_size(256 << 20).approvals(call).await
    })
}
