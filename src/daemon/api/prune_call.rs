//! Removes records and recordings for an operator, and records that.

use crate::{records::retention, state::Daemon};
use record::{Record, Reporter};
use rpc::proto::{Event, Login, Operation, PruneCall, PruneReply, event::What};

/// This waits for the disk.
pub fn answer(daemon: &Daemon, reporter: &Reporter, call: &PruneCall) -> PruneReply {
    let reply = retention::prune(&daemon.records, call);
    let PruneReply { records, recordings, freed_bytes, error, .. } = &reply;
    let (result, message) = match records + recordings {
        _ if !error.is_empty() => ("failed", error.clone()),
        0 => ("unchanged", String::new()),
        _ => {
            ("done", format!("{records} records and {recordings} recordings, {freed_bytes} bytes"))
        }
    };
    let mut target = format!("--before {}", Record::timestamp(call.before_micros));
    target.extend((!call.user.is_empty()).then(|| format!(" --user {}", call.user)));
    target.extend(call.unshipped.then_some(" --unshipped"));
    let (action, result) = ("prune".into(), result.into());
    let what =
        What::Operation(Operation { action, target, result, message, ..Operation::default() });
    let login = Login { user: call.operator.clone(), ..Login::default() };
    daemon.records.log(&login, Some(reporter), &Event::now(what), None);
    daemon.records.sync_to_disk();
    reply
}
