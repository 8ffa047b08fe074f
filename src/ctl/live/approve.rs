//! `sessionctl approve`, which answers both the agent's confirmations and requests to run a command.

use super::command_requests;
use crate::{
    files::Files,
    output::{print_json, print_table},
};
use base::{
    error::{Context, Error, Result},
    text::sanitized,
};
use people::Signature;
use rpc::{
    agent_control::{APPROVE, ControlReply, DENY, LIST, PendingConfirmation},
    approvals::is_request_id,
};
use std::{
    fs::File,
    io::{self, Read, Write},
    path::Path,
    time::Duration,
};
use sys::descriptor::connect_within;

const MAX_SIGNATURE_FILE_BYTES: u64 = 1 << 20;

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

/// Hands in an approver's signature.
pub fn hand_in(id: &str, file: &Path, files: &Files, json: bool) -> Result<()> {
    if !is_request_id(id) {
        bail!("only a request to run a command takes a signature, and its ID has 12 digits");
    }
    let mut bytes = Vec::new();
    let source: Box<dyn Read> = match file == Path::new("-") {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(file).context(file.display())?),
    };
    source.take(MAX_SIGNATURE_FILE_BYTES).read_to_end(&mut bytes).context(file.display())?;
    let signature = base::file::decode(&bytes).and_then(|text| Signature::parse(&text));
    let signature = signature.map_err(|error| error.in_file(file))?;
    let (request, approver) = command_requests::hand_in(files, id, &signature.armored)?;
    if json {
        let mut fields = command_requests::to_json(&request);
        fields["approver"] = approver.into();
        print_json(&[fields]);
    } else {
        outln!(
            "{}",
            sanitized(format!("approved by {approver}: {}", command_requests::summary(&request)))
        );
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
fn send_command(socket: &Path, command: u8, id: &str) -> io::Result<ControlReply> {
    let timeout = Duration::from_secs(5);
    let mut stream = connect_within(socket, timeout)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.write_all(&[&[command], id.as_bytes()].concat())?;
    stream.shutdown(std::net::Shutdown::Write)?;
    Ok(serde_json::from_reader(io::BufReader::new(stream))?)
}
