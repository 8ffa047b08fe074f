//! Connects to one server over TCP or TLS, with its key or certificates.

use super::{secret_file::load_secret, tls};
use base::{error::Result, sync::Stream};
use daemon_config::authd::ServerConfig;
use std::{
    io,
    net::{IpAddr, SocketAddr},
    time::Duration,
};
use tokio::net::{TcpSocket, TcpStream};
use tokio_rustls::{TlsConnector, rustls::pki_types::ServerName};

/// This type has no `Debug`, so that a key cannot reach a log.
enum Protection {
    SharedKey(Vec<u8>),
    Tls(TlsConnector, ServerName<'static>),
}

pub struct Transport {
    host: String,
    port: u16,
    source_address: Option<IpAddr>,
    device: Option<String>,
    protection: Protection,
}

impl Transport {
    pub fn new(config: &ServerConfig) -> Result<Self> {
        let (host, port) = config.host_and_port()?;
        let protection = match (&config.tls, &config.key_file) {
            (Some(files), _) => Protection::Tls(tls::connector(files)?, tls::name(files, host)?),
            (None, Some(key_file)) => Protection::SharedKey(load_secret(key_file, parse_key)?),
            (None, None) => bail!("{host} has neither a key nor TLS"),
        };
        let (source_address, device) = (config.source_address, config.device.clone());
        Ok(Self { host: host.into(), port, source_address, device, protection })
    }

    pub fn name(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    pub fn key(&self) -> Option<&[u8]> {
        if let Protection::SharedKey(key) = &self.protection { Some(key) } else { None }
    }

    pub async fn connect(&self, time_limit: Duration) -> io::Result<Box<dyn Stream>> {
        let suits = |address: &SocketAddr| {
            self.source_address.is_none_or(|source| source.is_ipv4() == address.is_ipv4())
        };
        let addresses: Vec<_> =
            tokio::net::lookup_host((&*self.host, self.port)).await?.filter(suits).collect();
        let mut stream = Err(io::Error::other("it has no address in the family of source_address"));
        for address in &addresses {
            // Split the time limit, so that an address which drops packets leaves time for others.
            let attempt =
                tokio::time::timeout(time_limit / addresses.len() as u32, self.open(*address));
            stream = attempt.await.unwrap_or_else(|elapsed| Err(elapsed.into()));
            if stream.is_ok() {
                break;
            }
        }
        Ok(match &self.protection {
            Protection::SharedKey(_) => Box::new(stream?),
            Protection::Tls(connector, name) => {
                Box::new(connector.connect(name.clone(), stream?).await?)
            }
        })
    }

    async fn open(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        let about = |setting: &'static str| {
            move |error: io::Error| io::Error::new(error.kind(), format!("{setting}: {error}"))
        };
        if let Some(device) = &self.device {
            socket.bind_device(Some(device.as_bytes())).map_err(about("device"))?;
        }
        if let Some(source) = self.source_address {
            socket.bind(SocketAddr::new(source, 0)).map_err(about("source_address"))?;
        }
        socket.set_nodelay(true)?;
        socket.connect(address).await
    }
}

fn parse_key(text: &str) -> Result<Vec<u8>> {
    let mut lines = text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty());
    match (lines.next(), lines.next()) {
        (Some((key, _)), None) => Ok(key.into()),
        (None, _) => bail!("there is no key in it"),
        (_, Some((_, line))) => {
            Err(error!("a second line; the file holds the key and nothing else").at_line(line))
        }
    }
}
