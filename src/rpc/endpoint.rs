//! The daemon's address, and the check that the process which answers there is trusted.

use super::proto::authority_client::AuthorityClient;
use base::{
    error::{Context, Error, Result},
    sync::{self, Stream},
};
use host::{procfs::parse::tcp_listeners, root_files::RootPath};
use hyper_util::rt::TokioIo;
use std::{fmt, io, net::SocketAddr, path::PathBuf, str::FromStr, time::Duration};
use tokio::net::{TcpStream, UnixStream};
use tonic::transport::Channel;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Endpoint {
    Unix(PathBuf),
    /// Always a loopback address: nothing on this connection is encrypted.
    Tcp(SocketAddr),
}

/// Which users may run the daemon.
#[derive(Debug, Clone, Copy)]
pub enum Trust {
    Anyone,
    RootOr(Option<u32>),
}

impl Default for Endpoint {
    fn default() -> Self {
        Self::Unix("/run/tacacs/tacacs.sock".into())
    }
}

impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        if text.contains('/') || !text.contains(':') {
            return match std::path::absolute(text) {
                _ if text.contains("://") => bail!("`{text}` is a URL; write PATH or HOST:PORT"),
                Ok(path) if path.as_os_str().len() < 108 => Ok(Self::Unix(path)),
                _ => bail!("`{text}` cannot be a socket's path, which has 1 to 107 bytes"),
            };
        }
        match text.to_lowercase().replacen("localhost:", "127.0.0.1:", 1).parse::<SocketAddr>() {
            Ok(address) if address.ip().is_loopback() => Ok(Self::Tcp(address)),
            Ok(address) => {
                bail!("{address} is not a loopback address, and TCP has no peer identity")
            }
            Err(_) => bail!("`{text}` is neither a path nor a loopback HOST:PORT"),
        }
    }
}

impl<'de> serde::Deserialize<'de> for Endpoint {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = String::deserialize(from)?;
        // The caller would choose the directory that a relative path starts from.
        match text.parse() {
            Ok(Self::Unix(_)) if !text.trim().starts_with('/') => {
                Err(error!("`{text}` is not an absolute path"))
            }
            parsed => parsed,
        }
        .map_err(serde::de::Error::custom)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => path.display().fmt(f),
            Self::Tcp(address) => address.fmt(f),
        }
    }
}

impl Trust {
    fn admit(self, owners: &[u32]) -> io::Result<()> {
        let Self::RootOr(service) = self else { return Ok(()) };
        if owners.is_empty() || owners.iter().any(|uid| *uid != 0 && Some(*uid) != service) {
            let cause = "it is run by neither root nor the service user";
            return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        }
        Ok(())
    }
}

impl Endpoint {
    pub async fn connect(&self, trust: Trust) -> io::Result<Channel> {
        let endpoint = self.clone();
        // The channel calls this again whenever it reconnects, so each connection is checked.
        let connector = tower::service_fn(move |_| {
            let endpoint = endpoint.clone();
            async move { endpoint.open(trust).await.map(TokioIo::new) }
        });
        let channel = tonic::transport::Endpoint::from_static("http://localhost");
        channel.connect_with_connector(connector).await.map_err(|error| {
            let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| {
                cause.source()
            });
            match causes.filter_map(|cause| cause.downcast_ref::<io::Error>()).last() {
                Some(cause) => io::Error::new(cause.kind(), cause.to_string()),
                None => io::Error::other(error.to_string()),
            }
        })
    }

    /// Makes one call on a connection of its own, whoever runs the daemon.
    pub fn call_once<T>(
        &self,
        time_limit: Duration,
        call: impl AsyncFnOnce(AuthorityClient<Channel>) -> tonic::Result<tonic::Response<T>>,
    ) -> Result<T> {
        let doing = format!("cannot ask the daemon at {self}");
        let ask = async {
            let client = AuthorityClient::new(self.connect(Trust::Anyone).await.context(&doing)?);
            call(client).await.map_err(|status| status.message().to_owned()).context(&doing)
        };
        let answer =
            sync::runtime()?.block_on(async { tokio::time::timeout(time_limit, ask).await });
        Ok(answer.context(&doing)??.into_inner())
    }

    async fn open(&self, trust: Trust) -> io::Result<Box<dyn Stream>> {
        match self {
            Self::Unix(path) => {
                let stream = loop {
                    match UnixStream::connect(path).await {
                        // The daemon's queue is full. That is no outage until the timeout.
                        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                            tokio::time::sleep(Duration::from_millis(5)).await;
                        }
                        connected => break connected?,
                    }
                };
                trust.admit(&[stream.peer_cred()?.uid()])?;
                Ok(Box::new(stream))
            }
            Self::Tcp(address) => {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                let table =
                    |name| RootPath::fixed("/proc/net").entry(name).read_text().unwrap_or_default();
                trust.admit(&tcp_listeners(&(table("tcp") + &table("tcp6")), *address))?;
                Ok(Box::new(stream))
            }
        }
    }
}
