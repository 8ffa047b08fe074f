//! One connection to the daemon, over whichever service it offers.

use super::{
    Endpoint, MAX_MESSAGE_BYTES, Trust,
    failure::Failure,
    proto::{Login, Request, Verdict, authority_client::AuthorityClient},
    tacacs_agent,
    throttle::LatestThrottle,
};
use base::sync::{AbortOnDrop, PendingRequests, lock};
use std::{
    io::ErrorKind::{
        BrokenPipe, ConnectionRefused, ConnectionReset, NotFound, TimedOut, UnexpectedEof,
    },
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, transport::Channel};

pub enum Link {
    Own(AuthorityStream),
    TacacsAgent(Channel),
}

pub struct AuthorityStream {
    requests: mpsc::UnboundedSender<Request>,
    waiting: Arc<PendingRequests<u64, Option<Verdict>, Failure>>,
    last_id: AtomicU64,
    _reader: AbortOnDrop,
}

/// The settings with which a link is made.
pub struct Dialer {
    pub endpoint: Endpoint,
    pub trust: Trust,
    pub login: Mutex<Login>,
    /// This is set permanently once the daemon has said that it lacks `sessionwrapper.v1`.
    pub is_tacacs_agent: AtomicBool,
    pub throttle: Arc<LatestThrottle>,
    pub person: Arc<KnownPerson>,
}

type OnLearning = dyn Fn(&str) + Send + Sync;

/// The person behind a login to a shared account, once the daemon has named them.
#[derive(Default)]
pub struct KnownPerson {
    pub name: OnceLock<String>,
    pub on_learning: OnceLock<Box<OnLearning>>,
}

impl KnownPerson {
    fn learn(&self, name: &str) {
        if !name.is_empty() && self.name.get().is_none() && self.name.set(name.into()).is_ok() {
            self.on_learning.get().iter().for_each(|tell| tell(name));
        }
    }
}

impl Dialer {
    pub fn login(&self) -> Login {
        let person = self.person.name.get().cloned().unwrap_or_default();
        Login { person, ..lock(&self.login).clone() }
    }

    pub async fn dial(&self) -> Result<Link, Failure> {
        let channel = self.endpoint.connect(self.trust).await.map_err(|error| {
            let message = format!("{}: {error}", self.endpoint);
            // Any other error is this process's own, and a user can cause it with a resource limit.
            match error.kind() {
                NotFound | ConnectionRefused | ConnectionReset | BrokenPipe | UnexpectedEof
                | TimedOut => Failure::Outage(message),
                _ => Failure::Refusal(message),
            }
        })?;
        if self.is_tacacs_agent.load(Ordering::Relaxed) {
            return Ok(Link::TacacsAgent(channel));
        }
        let (requests, outgoing) = mpsc::unbounded_channel();
        let _ = requests.send(Request { login: Some(self.login()), ..Request::default() });
        let mut client =
            AuthorityClient::new(channel.clone()).max_encoding_message_size(MAX_MESSAGE_BYTES);
        // The reply to the login comes first. Some servers say UNIMPLEMENTED only in its place.
        let greeted = async {
            let mut replies =
                client.attach(UnboundedReceiverStream::new(outgoing)).await?.into_inner();
            let greeting = replies.message().await?.unwrap_or_default();
            self.person.learn(&greeting.person);
            self.throttle.set(greeting.throttle);
            Ok::<_, tonic::Status>(replies)
        };
        let mut replies = match greeted.await {
            Err(status) if status.code() == Code::Unimplemented => {
                tracing::info!("the daemon speaks tacacsrs.agent.v1 only");
                self.is_tacacs_agent.store(true, Ordering::Relaxed);
                return Ok(Link::TacacsAgent(channel));
            }
            replies => replies?,
        };
        let waiting = Arc::new(PendingRequests::default());
        let (answered, throttle, person) =
            (waiting.clone(), self.throttle.clone(), self.person.clone());
        let reader = tokio::spawn(async move {
            let failure = loop {
                match replies.message().await {
                    Ok(Some(reply)) => {
                        person.learn(&reply.person);
                        throttle.set(reply.throttle);
                        if !answered.answer(&reply.id, reply.verdict) {
                            break Failure::Outage("the daemon answered what nobody asked".into());
                        }
                    }
                    Ok(None) => break Failure::Outage("the daemon closed the stream".into()),
                    Err(status) => break status.into(),
                }
            };
            answered.fail(failure);
        });
        Ok(Link::Own(AuthorityStream {
            requests,
            waiting,
            last_id: AtomicU64::new(0),
            _reader: AbortOnDrop(reader),
        }))
    }
}

impl Link {
    pub fn is_broken(&self) -> bool {
        matches!(self, Self::Own(stream) if stream.waiting.failure().is_some())
    }

    pub async fn exchange(
        &self,
        dialer: &Dialer,
        request: &Request,
    ) -> Result<Option<Verdict>, Failure> {
        match self {
            Self::Own(stream) => {
                let id = 1 + stream.last_id.fetch_add(1, Ordering::Relaxed);
                let send = || drop(stream.requests.send(Request { id, ..request.clone() }));
                stream.waiting.exchange(id, send).await
            }
            Self::TacacsAgent(channel) => {
                tacacs_agent::exchange(channel.clone(), &dialer.login(), request).await
            }
        }
    }
}
