//! Getting the accounting spool to a server.

use super::accounting;
use crate::{
    base::sync::lock,
    daemon::state::Daemon,
    rpc::proto::Login,
    tacacs::{Accounted, packet::Request},
};
use std::{sync::Arc, time::Duration};

/// A record that the servers answer with an error this often, over some minutes, is given up even
/// if they will have no other either.
const MAX_REJECTIONS: u32 = 64;

enum SendOutcome {
    Stored,
    /// The servers are there, and will not have this record.
    Refused,
}

/// Sends one record at a time, which is what keeps them in order.
pub async fn send_forever(daemon: Arc<Daemon>) {
    let myself = Login { user: "session-authd".into(), ..Login::default() };
    let mut last_stored = None;
    loop {
        let Some(spool) = daemon.records.spool.get() else {
            daemon.records.spooled.notified().await;
            continue;
        };
        let (front, dropped) = {
            let mut spool = lock(spool);
            (spool.front(), spool.unannounced_drops())
        };
        match front {
            Ok(Some(request)) => match deliver(&daemon, &request, last_stored.as_ref()).await {
                SendOutcome::Stored => {
                    lock(spool).pop();
                    last_stored = Some(request);
                }
                SendOutcome::Refused => lock(spool).set_aside(),
            },
            Ok(None) if dropped > 0 => {
                let notice = accounting::about_loss(&myself, dropped);
                deliver(&daemon, &notice, last_stored.as_ref()).await;
                lock(spool).drops_announced(dropped);
            }
            Ok(None) => daemon.records.spooled.notified().await,
            Err(error) => {
                tracing::error!("cannot read the accounting spool: {error}");
                tokio::time::sleep(Duration::from_secs(5)).await;
            }
        }
    }
}

/// Waits out any outage. A record is itself at fault if it fails both before and after another one
/// that is stored.
async fn deliver(daemon: &Daemon, request: &Request, last_stored: Option<&Request>) -> SendOutcome {
    let (mut rounds, mut rejections, mut pause) = (0_u64, 0, Duration::from_millis(50));
    loop {
        rounds += 1;
        let servers = daemon.tacacs.servers();
        let mut outcome = servers.account(request).await;
        let is_suspect = |outcome| matches!(outcome, Accounted::Rejected | Accounted::Unanswered);
        let other = match last_stored {
            // A server may refuse every user that it does not know, and so the probe. A record
            // that it has taken before is a surer test, but arrives twice.
            Some(stored) if rounds % 8 == 3 => stored.clone(),
            _ => accounting::probe(),
        };
        if is_suspect(outcome) && servers.account(&other).await == Accounted::Stored {
            outcome = servers.account(request).await;
            if is_suspect(outcome) {
                return SendOutcome::Refused;
            }
        }
        let longest = match outcome {
            Accounted::Stored => return SendOutcome::Stored,
            Accounted::Rejected if rejections == MAX_REJECTIONS => return SendOutcome::Refused,
            Accounted::Rejected => {
                rejections += 1;
                Duration::from_secs(5)
            }
            Accounted::Unanswered | Accounted::Unreachable => Duration::from_millis(500),
        };
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(longest);
    }
}
