//! Who calls the daemon, which logins they may report on, and their rate limits.

use crate::state::Daemon;
use base::{
    sync::lock,
    text::{to_printable, to_utf8},
};
use host::peer::Peer;
use record::Reporter;
use rpc::{attribute::MAX_FIELD_BYTES, proto::Login};
use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};
use tokio::time::Instant;
use tonic::Status;

/// The kernel's limit on supplementary groups, plus the primary group.
const MAX_GROUPS: usize = 65_537;
const MAX_CONNECTIONS_OF_A_USER: usize = 2048;
/// A user's requests are slowed to this, so that it takes time to flood the log.
const BYTES_PER_SECOND: u64 = 8 << 20;
const BURST: Duration = Duration::from_secs(4);

/// The time by which a user's requests so far would have been sent at the permitted rate.
type RateLimit = Mutex<Instant>;

pub struct Requester {
    /// This is `None` over TCP.
    peer: Option<Peer>,
    /// This is `None` for root and over TCP.
    rate_limit: Option<Arc<RateLimit>>,
}

pub struct Quotas {
    rate_limits: HashMap<u32, Weak<RateLimit>>,
    /// The limit on connections of all other users, which keeps half of the descriptors for root.
    max_unprivileged: usize,
}

impl Quotas {
    pub fn new(descriptor_limit: u64) -> Self {
        Self {
            rate_limits: HashMap::new(),
            max_unprivileged: (descriptor_limit / 4).min(1 << 16) as usize,
        }
    }

    pub fn verify(&mut self, peer: Option<Peer>) -> Option<Requester> {
        let Some(uid) = peer.as_ref().map(|peer| peer.uid).filter(|uid| *uid != 0) else {
            return Some(Requester { peer, rate_limit: None });
        };
        self.rate_limits.retain(|_, rate_limit| rate_limit.strong_count() > 0);
        let connections: usize = self.rate_limits.values().map(Weak::strong_count).sum();
        let known = self.rate_limits.entry(uid).or_default();
        if known.strong_count() >= MAX_CONNECTIONS_OF_A_USER || connections >= self.max_unprivileged
        {
            return None;
        }
        let rate_limit = known.upgrade().unwrap_or_else(|| Arc::new(Instant::now().into()));
        *known = Arc::downgrade(&rate_limit);
        Some(Requester { peer, rate_limit: Some(rate_limit) })
    }
}

/// A login on which the caller may report.
pub struct VerifiedLogin {
    pub login: Login,
    pub reporter: Reporter,
}

impl VerifiedLogin {
    /// The login with its person as the `user`, if that is a change.
    pub fn named(&self, daemon: &Daemon) -> Option<Self> {
        let login = daemon.people.get().named(&self.login)?;
        Some(Self { login, reporter: self.reporter.clone() })
    }

    pub fn at_level(&self, privilege_level: u32) -> Self {
        Self {
            login: Login { privilege_level, ..self.login.clone() },
            reporter: self.reporter.clone(),
        }
    }
}

impl Requester {
    pub fn of<T>(request: &tonic::Request<T>) -> Result<Arc<Self>, Status> {
        request.extensions().get().cloned().ok_or_else(|| Status::internal("the caller is unknown"))
    }

    pub fn is_operator(&self) -> bool {
        self.peer
            .as_ref()
            .is_none_or(|peer| peer.uid == 0 || peer.uid == nix::unistd::geteuid().as_raw())
    }

    /// Fails unless the kernel says that the caller is root or the daemon's own user.
    pub fn proven_operator(&self) -> Result<Reporter, Status> {
        let peer = self.peer.as_ref().filter(|_| self.is_operator()).ok_or_else(|| {
            Status::permission_denied("only root may do this, and only over a Unix socket")
        })?;
        let login_uid = peer.process_info().and_then(|process| process.login_uid);
        Ok(Reporter {
            uid: Some(peer.uid),
            pid: Some(peer.pid.as_raw()),
            login_uid,
            executable: None,
        })
    }

    pub async fn verify(&self, daemon: &Daemon, mut login: Login) -> Result<VerifiedLogin, Status> {
        login.is_rescue_user &= self.peer.as_ref().is_some_and(|peer| peer.uid == 0);
        let Login {
            session,
            user,
            port,
            remote_address,
            profile,
            typed_user,
            account,
            kind,
            person,
            ..
        } = &login;
        let too_long = |text: &&String| to_printable(text.as_bytes()).len() > MAX_FIELD_BYTES;
        if user.is_empty() || login.privilege_level > 15 {
            return Err(Status::invalid_argument(
                "a login needs a user, and a privilege level up to 15",
            ));
        }
        let plain_id = session.len() <= 64 && session.bytes().all(|byte| byte.is_ascii_graphic());
        if !plain_id
            || [user, port, remote_address, profile, typed_user, account, kind, person]
                .iter()
                .any(too_long)
        {
            return Err(Status::invalid_argument(
                "user, port and address are limited to 255 bytes, a session id to 64",
            ));
        }
        if login.group_ids.len() > MAX_GROUPS {
            return Err(Status::invalid_argument("a login has at most 65,537 groups"));
        }
        let Some(peer) = &self.peer else {
            return Ok(VerifiedLogin { login, reporter: Reporter::default() });
        };
        if peer.uid != 0 && !daemon.names.is_name_of(user, peer.uid).await {
            return Err(Status::permission_denied(format!(
                "uid {} may not speak for {user}",
                peer.uid
            )));
        }
        let prefix = rpc::id_prefix(peer.uid);
        if !login.session.is_empty() && !login.session.starts_with(&prefix) {
            login.session.insert_str(0, &prefix);
        }
        let process_info = peer.process_info();
        if peer.uid != 0 {
            // The groups come from the kernel, since a user could claim any.
            let real =
                process_info.as_ref().map(|process_info| process_info.status.access.all_groups());
            login.group_ids = real.filter(|_| !login.group_ids.is_empty()).unwrap_or_default();
            login.account.clear();
            login.person.clear();
            login.auth_info_is_from_pam = false;
        }
        let reporter = Reporter {
            uid: Some(peer.uid),
            pid: Some(peer.pid.as_raw()),
            login_uid: process_info.as_ref().and_then(|process_info| process_info.login_uid),
            executable: process_info
                .and_then(|process_info| process_info.executable)
                .map(|path| to_utf8(&path)),
        };
        Ok(VerifiedLogin { login, reporter })
    }

    /// Waits if the caller's user has sent more than their share.
    pub async fn throttle(&self, message: &impl prost::Message, records: usize) {
        let Some(rate_limit) = &self.rate_limit else { return };
        let bytes = (message.encoded_len() + 256 * records.max(1)) as u64;
        let paid = {
            let mut paid = lock(rate_limit);
            *paid = Instant::now().max(*paid)
                + Duration::from_micros(bytes * 1_000_000 / BYTES_PER_SECOND);
            *paid
        };
        if paid > Instant::now() + BURST {
            tokio::time::sleep_until(paid - BURST).await;
        }
    }
}
