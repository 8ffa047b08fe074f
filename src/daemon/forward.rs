//! Getting the accounting spool to a server.

use super::{accounting, daemon::Daemon};
use crate::{
    base::sync::lock,
    rpc::proto::Login,
    tacacs::{Accounted, packet::Request},
};
use std::{sync::Arc, time::Duration};

/// A record that the servers answer with an error this often, over some minutes, is given up even
/// if they will not have a probe either.
const MAX_REJECTIONS: u32 = 64;

enum Delivery {
    Stored,
    /// The servers are there, and will not have this record.
    Refused,
}

/// Sends one record at a time, which is what keeps them in order.
pub async fn forward(daemon: Arc<Daemon>) {
    let myself = Login { user: "session-authd".into(), ..Login::default() };
    loop {
        let Some(spool) = daemon.journal.spool.get() else {
            daemon.journal.spooled.notified().await;
            continue;
        };
        let (front, dropped) = {
            let mut spool = lock(spool);
            (spool.front(), spool.unannounced_drops())
        };
        match front {
            Ok(Some(request)) => match deliver(&daemon, &request).await {
                Delivery::Stored => lock(spool).pop(),
                Delivery::Refused => lock(spool).set_aside(),
            },
            Ok(None) if dropped > 0 => {
                deliver(&daemon, &accounting::about_loss(&myself, dropped)).await;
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

/// Waits out any outage. A record is itself at fault if it fails both before and after a probe
/// that is stored.
async fn deliver(daemon: &Daemon, request: &Request) -> Delivery {
    let (mut rejections, mut pause) = (0, Duration::from_millis(50));
    loop {
        let servers = daemon.remote.servers();
        let mut outcome = servers.account(request).await;
        let is_suspect = |outcome| matches!(outcome, Accounted::Rejected | Accounted::Unanswered);
        if is_suspect(outcome) && servers.account(&accounting::probe()).await == Accounted::Stored {
            outcome = servers.account(request).await;
            if is_suspect(outcome) {
                return Delivery::Refused;
            }
        }
        let longest = match outcome {
            Accounted::Stored => return Delivery::Stored,
            Accounted::Rejected if rejections == MAX_REJECTIONS => return Delivery::Refused,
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
