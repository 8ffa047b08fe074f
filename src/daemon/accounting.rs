//! TACACS+ accounting: what a record says, and getting the spool to a server.

use super::daemon::Daemon;
use crate::{
    base::sync::lock,
    record::mask::Masker,
    rpc::{
        attribute::MAX_ARGUMENTS,
        now_micros,
        proto::{Event, Login, event::What},
    },
    tacacs::{
        Accounted,
        packet::{Purpose, Request},
        words,
    },
};
use std::{sync::Arc, time::Duration};

/// The fields that `SSH_ORIGINAL_COMMAND` may take, so that it leaves room for the command.
const ORIGINAL_COMMAND_ROOM: usize = 8;
/// A record that the servers answer with an error this often, over some minutes, is given up.
const MAX_REJECTIONS: u32 = 64;

/// As on a router: a start and a stop for the login, and a stop for each command.
pub fn request(login: &Login, event: &Event, masker: &Masker) -> Option<Request> {
    if !event.is_accountable() {
        return None;
    }
    let (time, began) = (event.time_micros / 1_000_000, login.started_micros / 1_000_000);
    let (purpose, mut args) = match event.what.as_ref()? {
        What::Start(_) => (
            Purpose::Start,
            vec![format!("task_id={}", login.session), format!("start_time={time}")],
        ),
        What::End(_) => {
            let times = [format!("stop_time={time}"), format!("elapsed_time={}", time - began)];
            (
                Purpose::Stop,
                [format!("task_id={}", login.session)].into_iter().chain(times).collect(),
            )
        }
        What::Lost(lost) => return Some(about_loss(login, lost.count)),
        What::Exec(_) | What::Agent(_) => (
            Purpose::Stop,
            vec![format!("task_id={}-{}", login.session, event.seq), format!("start_time={time}")],
        ),
    };
    args.extend([
        "timezone=UTC".into(),
        "service=shell".into(),
        format!("priv-lvl={}", login.privilege_level),
    ]);
    if !login.original_command.is_empty() {
        let fields =
            words::attribute("ssh_original_command", &masker.line(&login.original_command));
        args.extend(words::truncate(fields, ORIGINAL_COMMAND_ROOM));
    }
    if let Some(exec) = event.as_command().filter(|exec| !exec.command.is_empty()) {
        let room = MAX_ARGUMENTS - args.len();
        let fields = words::command(&exec.command, &masker.args_of(&exec), room);
        args.extend(words::truncate(fields, room));
    }
    Some(Request::new(purpose, login, args))
}

fn about_loss(login: &Login, count: u64) -> Request {
    let now = now_micros();
    let args = format!(
        "task_id=lost-{now} stop_time={} service=system event=records_lost count={count}",
        now / 1_000_000
    );
    Request::new(Purpose::Stop, login, args.split(' ').map(String::from).collect())
}

/// Sends one record at a time, which is what keeps them in order.
pub async fn forward(daemon: Arc<Daemon>) {
    let Some(spool) = &daemon.journal.spool else { return };
    let myself = Login { user: "session-authd".into(), ..Login::default() };
    loop {
        let (front, dropped) = {
            let mut spool = lock(spool);
            (spool.front(), spool.unannounced_drops())
        };
        match front {
            Ok(Some(request)) => {
                let stored = deliver(&daemon, request).await;
                let mut spool = lock(spool);
                spool.pop();
                if !stored {
                    spool.count_drop();
                }
            }
            Ok(None) if dropped > 0 => {
                deliver(&daemon, about_loss(&myself, dropped)).await;
                lock(spool).drops_announced(dropped);
            }
            Ok(None) => daemon.journal.spooled.notified().await,
            Err(error) => {
                tracing::error!("cannot read the accounting spool: {error}");
                tokio::time::sleep(Duration::from_secs(5)).await;
            }
        }
    }
}

/// Waits out any outage. False if the servers are there and will not have the record.
async fn deliver(daemon: &Daemon, request: Request) -> bool {
    let (request, mut rejections, mut pause) = (Arc::new(request), 0, Duration::from_millis(50));
    loop {
        let longest = match daemon.servers.account(request.clone()).await {
            Accounted::Stored => return true,
            Accounted::Rejected if rejections == MAX_REJECTIONS => return false,
            Accounted::Rejected => {
                rejections += 1;
                Duration::from_secs(5)
            }
            Accounted::Unreachable => Duration::from_millis(500),
        };
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(longest);
    }
}
