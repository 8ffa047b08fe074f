//! `sessionctl approve`, which answers both the agent's confirmations and requests to run a command.

use super::command_requests;
use crate::{
    files::Files,
    output::{print_json, print_table},
};
use base::{
    error::{Error, Result},
    text::sanitized,
};
use rpc::{
    agent_control::{APPROVE, ControlReply, DENY, LIST, PendingConfirmation},
    approvals::is_request_id,
};
use std::{
    io::{self, Write},
    time::Duration,
};
use sys::descriptor::connect_within;

pub fn run(id: Option<&str>, deny: bool, message: &str, files: &Files, json: bool) -> Result<()> {
    let Some(id) = id else { return list(files, json) };
    let (listed, summary) = if is_request_id(id) {
        let request = command_requests::answer(files, id, deny, message)?;
        (command_requests::to_json(&request), command_requests::summary(&request))
    } else {
        let confirmation = ask_supervisors(Some(id), deny)?.pop();
        let confirmation = confirmation.ok_or_else(|| {
            error!("no request {} is waiting; it may have timed out", sanitized(id))
        })?;
        (serde_json::json!(confirmation), confirmation.summary)
    };
    if json {
        print_json(&[listed]);
    } else {
        outln!("{}: {}", if deny { "refused" } else { "approved" }, sanitized(summary));
    }
    Ok(())
}

fn list(files: &Files, json: bool) -> Result<()> {
    // Confirmations need no daemon, so they are listed even if it cannot be asked.
    let requests = command_requests::waiting(files).unwrap_or_else(|error| {
        tracing::warn!("requests to run a command are not listed: {error}");
        Vec::new()
    });
    let confirmations = match ask_supervisors(None, false) {
        Err(_) if !requests.is_empty() => Vec::new(),
        confirmations => confirmations?,
    };
    if json {
        let confirmations = confirmations.iter().map(|one| serde_json::json!(one));
        print_json(&Vec::from_iter(
            confirmations.chain(requests.iter().map(command_requests::to_json)),
        ));
        return Ok(());
    }
    requests.iter().for_each(command_requests::print);
    if !confirmations.is_empty() {
        let rows = confirmations.into_iter().map(|one| [one.id, one.user, one.summary]);
        print_table(["ID", "USER", "REQUEST"], rows);
    } else if requests.is_empty() {
        outln!("nothing is waiting for confirmation or approval");
    }
    Ok(())
}

/// Lists the pending confirmations, or answers the one with this id.
fn ask_supervisors(id: Option<&str>, deny: bool) -> Result<Vec<PendingConfirmation>> {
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
    match refusal {
        Some(why) if requests.is_empty() => Err(Error::new(why)),
        _ => Ok(requests),
    }
}

/// Sends one command to a supervisor's control socket, and returns the reply.
fn send_command(socket: &std::path::Path, command: u8, id: &str) -> io::Result<ControlReply> {
    let timeout = Duration::from_secs(5);
    let mut stream = connect_within(socket, timeout)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.write_all(&[&[command], id.as_bytes()].concat())?;
    stream.shutdown(std::net::Shutdown::Write)?;
    Ok(serde_json::from_reader(io::BufReader::new(stream))?)
}
