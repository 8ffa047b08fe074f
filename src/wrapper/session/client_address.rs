//! The SSH client's address, which rules and servers match on. It is read from sshd's socket, since
//! a user's start-up files can change `SSH_CONNECTION`.

use super::{launch::SessionEnvironment, origin::LoginOrigin};
use host::{procfs::Process, root_files::RootPath};
use std::{
    net::{IpAddr, SocketAddr, TcpStream},
    ops::RangeInclusive,
};
use sys::pidfd::PidFd;

/// The address that the environment gives.
pub fn claimed(environment: &SessionEnvironment) -> Option<String> {
    let first_field = |name| Some(environment.text(name)?.split(' ').next()?.to_owned());
    let text = first_field("SSH_CONNECTION").or_else(|| first_field("SSH_CLIENT"))?;
    // On a dual-stack socket, Dropbear writes 192.0.2.1 as ::ffff:192.0.2.1.
    Some(text.parse().map_or(text, |address: IpAddr| address.to_canonical().to_string()))
}

/// The address from the kernel. `None` if sshd has no TCP connection, as under a ProxyCommand.
pub fn from_socket(origin: &LoginOrigin, environment: &SessionEnvironment) -> Option<String> {
    // sshd may also have outgoing connections, for example to a directory service. Those have an
    // ephemeral local port, and were opened after the client's connection.
    let (connections, ephemeral) = (connections_of(origin.monitor?), ephemeral_ports());
    let is_accepted = |(local, _): &&(SocketAddr, SocketAddr)| !ephemeral.contains(&local.port());
    let described = environment.text("SSH_CONNECTION").unwrap_or_default();
    let is_described = |(_, peer): &&(SocketAddr, SocketAddr)| {
        described.split(' ').nth(1) == Some(&peer.port().to_string())
    };
    let found = connections.iter().find(is_accepted).or(connections.iter().find(is_described));
    found.map(|(_, peer)| peer.ip().to_canonical().to_string())
}

/// The local and the remote address of each connection, in the order of the descriptors.
fn connections_of(process: Process) -> Vec<(SocketAddr, SocketAddr)> {
    let Ok(handle) = PidFd::open(process.0) else { return Vec::new() };
    let addresses = |fd| {
        let socket = TcpStream::from(handle.duplicate(fd).ok()?);
        Some((socket.local_addr().ok()?, socket.peer_addr().ok()?))
    };
    let mut descriptors = process.descriptors().unwrap_or_default();
    descriptors.sort_unstable();
    descriptors.into_iter().filter_map(addresses).collect()
}

fn ephemeral_ports() -> RangeInclusive<u16> {
    let text = RootPath::fixed("/proc/sys/net/ipv4/ip_local_port_range").read_text();
    let ends: Vec<u16> = text.unwrap_or_default().split_whitespace().flat_map(str::parse).collect();
    match ends[..] {
        [first, last] => first..=last,
        _ => 32_768..=60_999,
    }
}
