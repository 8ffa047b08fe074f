//! Sends spooled accounting records to the TACACS+ servers.

use super::accounting;
use crate::state::Daemon;
use base::sync::lock;
use rpc::proto::Login;
use std::{sync::Arc, time::Duration};
use tacacs::{AccountingOutcome, packet::TacacsRequest};

/// A record is set aside after this many error replies, which takes a few minutes, even if the
/// servers reject all other records too.
const MAX_REJECTIONS: u32 = 64;

enum SendOutcome {
    Stored,
    /// The servers are reachable, but will not accept this record.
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
                let notice = accounting::loss_record(&myself, dropped);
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

/// Retries through any outage. The record itself is blamed if it fails both before and after
/// another record that the servers store.
async fn deliver(
    daemon: &Daemon,
    request: &TacacsRequest,
    last_stored: Option<&TacacsRequest>,
) -> SendOutcome {
    let (mut rounds, mut rejections, mut pause) = (0_u64, 0, Duration::from_millis(50));
    loop {
        rounds += 1;
        let servers = daemon.tacacs.servers();
        let mut outcome = servers.account(request).await;
        let is_suspect = |outcome| {
            matches!(outcome, AccountingOutcome::Rejected | AccountingOutcome::Unanswered)
        };
        let other = match last_stored {
            // A server may reject unknown users, including the probe's. A record that it stored
            // before is a surer test, but creates a duplicate, so that is sent only occasionally.
            Some(stored) if rounds % 8 == 3 => stored.clone(),
            _ => accounting::probe(),
        };
        if is_suspect(outcome) && servers.account(&other).await == AccountingOutcome::Stored {
            outcome = servers.account(request).await;
            if is_suspect(outcome) {
                return SendOutcome::Refused;
            }
        }
        let longest = match outcome {
            AccountingOutcome::Stored => return SendOutcome::Stored,
            AccountingOutcome::Rejected if rejections == MAX_REJECTIONS => {
                return SendOutcome::Refused;
            }
            AccountingOutcome::Rejected => {
                rejections += 1;
                Duration::from_secs(5)
            }
            AccountingOutcome::Unanswered | AccountingOutcome::Unreachable => {
                Duration::from_millis(500)
            }
        };
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(longest);
    }
}
