//! One connection to a server, on which several requests can be under way.

use super::packet::{
    HEADER_BYTES, MAX_REPLY_BYTES, PacketHeader, SINGLE_CONNECT, TacacsReply, TacacsRequest,
    UNENCRYPTED, VERSION,
};
use base::sync::{AbortOnDrop, PendingRequests, Stream};
use ring::rand::{SystemRandom, generate};
use std::{io, sync::Arc, time::Duration};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    sync::mpsc,
};

/// The client closes an idle connection before a server does, or a firewall silently drops it.
const IDLE_LIMIT: Duration = Duration::from_secs(50);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ConnectionError {
    /// The connection could not be established.
    Unreachable(String),
    /// The connection was closed. If it was a reused one, the server may still be healthy.
    Closed(String),
    Silent(Duration),
    Broken(String),
    /// The reply is obfuscated where it must not be, or the reverse. RFC 8907 (section 10.5.2)
    /// requires a client to close the connection and treat this as a FAIL, whatever the reply says.
    WrongObfuscation(&'static str),
}

impl std::fmt::Display for ConnectionError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Unreachable(why) | Self::Closed(why) | Self::Broken(why) => f.write_str(why),
            Self::Silent(waited) => {
                write!(f, "no answer within {} ms", (waited.as_micros() + 500) / 1000)
            }
            Self::WrongObfuscation(why) => f.write_str(why),
        }
    }
}

impl From<io::Error> for ConnectionError {
    fn from(error: io::Error) -> Self {
        let at_end = error.kind() == io::ErrorKind::UnexpectedEof;
        Self::Closed(if at_end {
            "closed the connection before its reply was complete".into()
        } else {
            super::tls::describe(&error)
        })
    }
}

type PendingReplies = PendingRequests<u32, (PacketHeader, Vec<u8>), ConnectionError>;

pub struct ServerConnection {
    packets: mpsc::UnboundedSender<Vec<u8>>,
    replies: Arc<PendingReplies>,
    _task: AbortOnDrop,
}

impl ServerConnection {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        let (packets, outgoing) = mpsc::unbounded_channel();
        let replies = Arc::new(PendingReplies::default());
        let served = replies.clone();
        let task = tokio::spawn(async move {
            let (reader, writer) = tokio::io::split(stream);
            let Err(fault) = tokio::select! {
                ended = receive(BufReader::new(reader), &served) => ended,
                ended = send(writer, outgoing, &served) => ended,
            };
            served.fail(fault);
        });
        Self { packets, replies, _task: AbortOnDrop(task) }
    }

    pub fn is_open(&self) -> bool {
        self.replies.failure().is_none()
    }

    /// Sends a request. Returns the reply, and whether the server agrees to keep the connection.
    pub async fn exchange(
        &self,
        request: &TacacsRequest,
        keep: bool,
        key: Option<&[u8]>,
    ) -> Result<(TacacsReply, bool), ConnectionError> {
        let broken = |why: &str| ConnectionError::Broken(why.into());
        // The obfuscation depends on an unpredictable session id.
        let session = generate(&SystemRandom::new()).map_err(|_| broken("no random numbers"))?;
        let session = u32::from_ne_bytes(session.expose());
        let packet = request.encode(session, keep, key);
        let (header, mut body) =
            self.replies.exchange(session, || drop(self.packets.send(packet))).await?;
        if header.kind != request.kind() || header.sequence != 2 {
            return Err(broken("the reply's type or sequence number does not match the request"));
        }
        match (key, header.flags & UNENCRYPTED != 0) {
            (Some(key), false) => header.obfuscate(key, &mut body),
            (None, true) => {}
            (Some(_), true) => {
                return Err(ConnectionError::WrongObfuscation("the reply is not obfuscated"));
            }
            (None, false) => {
                return Err(ConnectionError::WrongObfuscation(
                    "the reply is obfuscated, which TLS forbids",
                ));
            }
        }
        let undecodable =
            if key.is_some() { "shared key mismatch" } else { "the reply is malformed" };
        let reply = TacacsReply::decode(header.kind, &body).ok_or_else(|| broken(undecodable))?;
        Ok((reply, keep && header.flags & SINGLE_CONNECT != 0))
    }
}

type Ended = Result<std::convert::Infallible, ConnectionError>;

async fn send(
    mut writer: impl AsyncWrite + Unpin,
    mut packets: mpsc::UnboundedReceiver<Vec<u8>>,
    replies: &PendingReplies,
) -> Ended {
    loop {
        match tokio::time::timeout(IDLE_LIMIT, packets.recv()).await {
            Ok(Some(packet)) => {
                // Flush each packet as its own TLS record, since tac_plus-ng stalls on more.
                writer.write_all(&packet).await?;
                writer.flush().await?;
            }
            Err(_) if !replies.is_idle() => {}
            _ => return Err(ConnectionError::Closed("closed for being idle".into())),
        }
    }
}

async fn receive(mut reader: impl AsyncRead + Unpin, replies: &PendingReplies) -> Ended {
    loop {
        let mut header = [0; HEADER_BYTES];
        reader.read_exact(&mut header).await?;
        let header = PacketHeader::parse(header);
        if header.version & 0xf0 != VERSION {
            return Err(ConnectionError::Broken("the reply is not TACACS+".into()));
        }
        if header.length as usize > MAX_REPLY_BYTES {
            return Err(ConnectionError::Broken(format!(
                "the reply claims an impossible {} bytes",
                header.length
            )));
        }
        let mut body = vec![0; header.length as usize];
        reader.read_exact(&mut body).await?;
        if !replies.answer(&header.session, (header, body)) {
            return Err(ConnectionError::Broken(
                "the reply's session id does not match any request".into(),
            ));
        }
    }
}
