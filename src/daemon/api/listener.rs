//! Accepting connections, and finding out who made each.

use super::{
    requester::{Quotas, Requester},
    service::Service,
    tacacs_agent_service::TacacsAgentService,
};
use crate::state::Daemon;
use base::{
    error::{Context, Result},
    sync::Stream,
};
use host::peer::Peer;
use rpc::{
    Endpoint, MAX_MESSAGE_BYTES,
    agent_v1::tacacs_agent_server::{self, TacacsAgentServer},
    proto::authority_server::AuthorityServer,
};
use std::{
    fs, io,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::{Path, PathBuf},
    pin::Pin,
    sync::Arc,
    task::{self, Poll},
    time::Duration,
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, UnixListener, UnixStream},
    sync::mpsc,
};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{
    body::Body,
    codegen::http,
    transport::{Server, server::Connected},
};
use tower::Service as _;

/// The limit for callers other than root. It is twice the default limit on a process's arguments.
const MAX_UNPRIVILEGED_MESSAGE_BYTES: usize = 4 << 20;

pub enum SocketListener {
    Unix(UnixListener, PathBuf),
    Tcp(TcpListener),
}

impl SocketListener {
    pub async fn bind(endpoint: &Endpoint, root_only: bool) -> Result<Self> {
        match endpoint {
            Endpoint::Unix(path) => {
                bind_unix(path, root_only).await.map(|listener| Self::Unix(listener, path.clone()))
            }
            Endpoint::Tcp(address) => {
                tracing::warn!("TCP has no peer identity: any local user can speak for any other");
                TcpListener::bind(address).await.map(Self::Tcp)
            }
        }
        .context(format_args!("cannot listen on {endpoint}"))
    }

    async fn accept(&self) -> io::Result<(Box<dyn Stream>, Option<Peer>)> {
        match self {
            Self::Unix(listener, _) => {
                let (stream, _) = listener.accept().await?;
                let peer = Peer::of(&stream)?;
                Ok((Box::new(stream), Some(peer)))
            }
            Self::Tcp(listener) => {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                Ok((Box::new(stream), None))
            }
        }
    }

    pub async fn serve(self, daemon: Arc<Daemon>, descriptor_limit: u64) -> Result<()> {
        let start = |message_limit| {
            let (connections, incoming) = mpsc::unbounded_channel::<io::Result<ClientConnection>>();
            let own = AuthorityServer::new(Service(daemon.clone()))
                .max_decoding_message_size(message_limit);
            let tacacs_agent = TacacsAgentServer::new(TacacsAgentService(daemon.clone()))
                .max_decoding_message_size(message_limit);
            // tonic's router would bring axum into every program of the build, the setuid one too.
            let route = tower::service_fn(move |call: http::Request<Body>| {
                match call.uri().path().split('/').nth(1) {
                    Some(tacacs_agent_server::SERVICE_NAME) => tacacs_agent.clone().call(call),
                    _ => own.clone().call(call),
                }
            });
            let server = Server::builder()
                .max_concurrent_streams(64)
                .serve_with_incoming(route, UnboundedReceiverStream::new(incoming));
            tokio::spawn(server);
            connections
        };
        let (for_root, for_others) =
            (start(MAX_MESSAGE_BYTES), start(MAX_UNPRIVILEGED_MESSAGE_BYTES));
        let mut quotas = Quotas::new(descriptor_limit);
        loop {
            match self.accept().await {
                Ok((stream, peer)) => {
                    let server = if peer.as_ref().is_none_or(|peer| peer.uid == 0) {
                        &for_root
                    } else {
                        &for_others
                    };
                    if let Some(requester) = quotas.verify(peer) {
                        let connection = ClientConnection { stream, requester: requester.into() };
                        server
                            .send(Ok(connection))
                            .map_err(|_| error!("the gRPC server has stopped"))?;
                    }
                }
                Err(error) => {
                    tracing::error!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}

impl Drop for SocketListener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _ = fs::remove_file(path);
        }
    }
}

async fn bind_unix(path: &Path, root_only: bool) -> io::Result<UnixListener> {
    if let Some(dir) = path.parent().filter(|dir| !dir.exists()) {
        fs::create_dir_all(dir)?;
        fs::set_permissions(dir, fs::Permissions::from_mode(0o755))?;
    }
    if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
        match UnixStream::connect(path).await {
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                fs::remove_file(path)?
            }
            _ => return Err(io::Error::other("another daemon is listening there")),
        }
    }
    let listener = UnixListener::bind(path)?;
    // An unprivileged wrapper connects as its user, whom the socket's peer credentials identify.
    fs::set_permissions(path, fs::Permissions::from_mode(if root_only { 0o600 } else { 0o666 }))?;
    Ok(listener)
}

struct ClientConnection {
    stream: Box<dyn Stream>,
    requester: Arc<Requester>,
}

impl Connected for ClientConnection {
    type ConnectInfo = Arc<Requester>;

    fn connect_info(&self) -> Arc<Requester> {
        self.requester.clone()
    }
}

impl AsyncRead for ClientConnection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut task::Context,
        into: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(task, into)
    }
}

impl AsyncWrite for ClientConnection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        task: &mut task::Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(task, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut task::Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut task::Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(task)
    }
}
