//! Who calls the daemon, for whom they may speak, and how much.

use crate::{
    base::{
        sync::lock,
        text::{to_printable, to_utf8},
    },
    daemon::state::Daemon,
    host::peer::Peer,
    record::Reporter,
    rpc::{attribute::MAX_FIELD_BYTES, proto::Login},
};
use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};
use tokio::time::Instant;
use tonic::Status;

/// The kernel's limit, and the primary one.
const MAX_GROUPS: usize = 65_537;
const MAX_CONNECTIONS_OF_A_USER: usize = 2048;
/// A user's requests are slowed to this, so that it takes time to flood the log.
const BYTES_PER_SECOND: u64 = 8 << 20;
const BURST: Duration = Duration::from_secs(4);

/// When a user's requests so far will have been paid for.
type Allowance = Mutex<Instant>;

pub struct Caller {
    /// Absent over TCP.
    peer: Option<Peer>,
    /// Absent for root and over TCP.
    allowance: Option<Arc<Allowance>>,
}

pub struct Quotas {
    allowances: HashMap<u32, Weak<Allowance>>,
    /// A connection takes two descriptors, and half of them all stay free for root.
    max_unprivileged: usize,
}

impl Quotas {
    pub fn new(descriptor_limit: u64) -> Self {
        Self {
            allowances: HashMap::new(),
            max_unprivileged: (descriptor_limit / 4).min(1 << 16) as usize,
        }
    }

    pub fn admit(&mut self, peer: Option<Peer>) -> Option<Caller> {
        let Some(uid) = peer.as_ref().map(|peer| peer.uid).filter(|uid| *uid != 0) else {
            return Some(Caller { peer, allowance: None });
        };
        self.allowances.retain(|_, allowance| allowance.strong_count() > 0);
        let connections: usize = self.allowances.values().map(Weak::strong_count).sum();
        let known = self.allowances.entry(uid).or_default();
        if known.strong_count() >= MAX_CONNECTIONS_OF_A_USER || connections >= self.max_unprivileged
        {
            return None;
        }
        let allowance = known.upgrade().unwrap_or_else(|| Arc::new(Instant::now().into()));
        *known = Arc::downgrade(&allowance);
        Some(Caller { peer, allowance: Some(allowance) })
    }
}

/// A login whose caller has been found entitled to speak for it.
pub struct Admitted {
    pub login: Login,
    pub reporter: Reporter,
}

impl Admitted {
    pub fn at_level(&self, privilege_level: u32) -> Self {
        Self {
            login: Login { privilege_level, ..self.login.clone() },
            reporter: self.reporter.clone(),
        }
    }
}

impl Caller {
    pub fn of<T>(request: &tonic::Request<T>) -> Result<Arc<Self>, Status> {
        request.extensions().get().cloned().ok_or_else(|| Status::internal("the caller is unknown"))
    }

    pub fn is_operator(&self) -> bool {
        self.peer
            .as_ref()
            .is_none_or(|peer| peer.uid == 0 || peer.uid == nix::unistd::geteuid().as_raw())
    }

    pub async fn admit(&self, daemon: &Daemon, mut login: Login) -> Result<Admitted, Status> {
        let Login {
            session, user, port, remote_address, profile, typed_user, account, kind, ..
        } = &login;
        let too_long = |text: &&String| to_printable(text.as_bytes()).len() > MAX_FIELD_BYTES;
        if user.is_empty() || login.privilege_level > 15 {
            return Err(Status::invalid_argument(
                "a login needs a user, and a privilege level up to 15",
            ));
        }
        let plain_id = session.len() <= 64 && session.bytes().all(|byte| byte.is_ascii_graphic());
        if !plain_id
            || [user, port, remote_address, profile, typed_user, account, kind].iter().any(too_long)
        {
            return Err(Status::invalid_argument(
                "user, port and address are limited to 255 bytes, a session id to 64",
            ));
        }
        if login.group_ids.len() > MAX_GROUPS {
            return Err(Status::invalid_argument("a login has at most 65,537 groups"));
        }
        let Some(peer) = &self.peer else {
            return Ok(Admitted { login, reporter: Reporter::default() });
        };
        if peer.uid != 0 && !daemon.names.is_name_of(user, peer.uid).await {
            return Err(Status::permission_denied(format!(
                "uid {} may not speak for {user}",
                peer.uid
            )));
        }
        let prefix = crate::rpc::id_prefix(peer.uid);
        if !login.session.is_empty() && !login.session.starts_with(&prefix) {
            login.session.insert_str(0, &prefix);
        }
        let token = peer.token();
        if peer.uid != 0 {
            // A user's word does not make them a member of anything.
            let real = token.as_ref().map(|token| token.status.access.all_groups());
            login.group_ids = real.filter(|_| !login.group_ids.is_empty()).unwrap_or_default();
            login.account.clear();
            login.proofs_are_from_pam = false;
        }
        let reporter = Reporter {
            uid: Some(peer.uid),
            pid: Some(peer.pid.as_raw()),
            login_uid: token.as_ref().and_then(|token| token.login_uid),
            executable: token.and_then(|token| token.executable).map(|path| to_utf8(&path)),
        };
        Ok(Admitted { login, reporter })
    }

    /// Waits if the caller's user has sent more than their share.
    pub async fn pay_for(&self, message: &impl prost::Message, records: usize) {
        let Some(allowance) = &self.allowance else { return };
        let bytes = (message.encoded_len() + 256 * records.max(1)) as u64;
        let paid = {
            let mut paid = lock(allowance);
            *paid = Instant::now().max(*paid)
                + Duration::from_micros(bytes * 1_000_000 / BYTES_PER_SECOND);
            *paid
        };
        if paid > Instant::now() + BURST {
            tokio::time::sleep_until(paid - BURST).await;
        }
    }
}
