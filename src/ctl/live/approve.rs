//! `sessionctl approve`.

use crate::{
    base::{
        error::{Error, Result},
        text::sanitized,
    },
    signing::control::{APPROVE, DENY, LIST, send_command},
};

pub fn run(id: Option<&str>, deny: bool, json: bool) -> Result<()> {
    let command = id.map_or(LIST, |_| if deny { DENY } else { APPROVE });
    let me = nix::unistd::geteuid();
    let (mut requests, mut refusal) = (Vec::new(), None);
    for (registry, login) in super::sessions::all() {
        if login.agent.is_some() && (me.is_root() || me.as_raw() == login.uid) {
            let socket =
                registry.agent_directory(login.uid, &login.user).join(format!("{}.ctl", login.pid));
            match send_command(&socket, command, id.unwrap_or_default()) {
                Ok(Ok(found)) => requests.extend(found),
                Ok(Err(why)) => refusal = Some(why),
                // The login has ended since it was listed.
                Err(_) => {}
            }
        }
    }
    match (id, refusal) {
        (_, Some(why)) if requests.is_empty() => return Err(Error::new(why)),
        (Some(id), _) if requests.is_empty() => {
            bail!("no request {id} is waiting; it may have timed out")
        }
        _ if json => crate::ctl::output::print_json(&requests),
        (Some(_), _) => {
            outln!(
                "{}: {}",
                if deny { "refused" } else { "approved" },
                sanitized(&requests[0].summary)
            )
        }
        (None, _) if requests.is_empty() => outln!("nothing is waiting for confirmation"),
        (None, _) => crate::ctl::output::print_table(
            ["ID", "USER", "REQUEST"],
            requests.into_iter().map(|request| [request.id, request.user, request.summary]),
        ),
    }
    Ok(())
}
