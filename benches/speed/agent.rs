//! The cost of the guard on a signature.

use crate::{
    logins::Login,
    rig::{Daemon, MYSELF, compare, output, seconds},
};
use base64::Engine;
use std::{
    cell::RefCell,
    io::{Read, Write},
    os::unix::net::UnixStream,
    process::Command,
};

/// Prints the seconds that it takes to connect and sign.
pub fn sign_loop() {
    const COUNT: u32 = 100;
    let string = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
    let key = std::fs::read_to_string("/etc/ssh/authorized_keys").unwrap();
    let key =
        base64::engine::general_purpose::STANDARD.decode(key.split(' ').nth(1).unwrap()).unwrap();
    let request = string(&[&[13][..], &string(&key), &string(b"data"), &[0; 4]].concat());
    let sign = |_| {
        let mut agent = UnixStream::connect(std::env::var("SSH_AUTH_SOCK").unwrap()).unwrap();
        let mut reply = [0; 5];
        agent.write_all(&request).and_then(|()| agent.read_exact(&mut reply)).unwrap();
        assert_eq!(reply[4], 14);
    };
    println!("{}", seconds(|| (0..COUNT).for_each(sign)) / f64::from(COUNT));
}

pub fn run() {
    let daemon = Daemon::start("agent", 10, "");
    daemon.serve("");
    crate::rig::shell(
        "sed 's/default_action: deny/default_action: allow/' /run/project/demo/agent.yaml >/etc/session-wrapper/agent.yaml",
    );
    let logins = [Login::unsupervised(), Login::with_agent()].map(RefCell::new);
    let local = |wrapper: &[&str]| {
        let mut command = Command::new("env");
        output(command.arg("SSH_AUTH_SOCK=/root/agent").args(wrapper).args([MYSELF, "--sign"]))
            .parse()
            .unwrap()
    };
    let forwarded =
        |login: usize| logins[login].borrow_mut().ask(&format!("{MYSELF} --sign")).parse().unwrap();
    // Root's wrapper, since only root may have a socket guarded that is not sshd's.
    crate::rig::shell("usermod -aG netops root");
    compare(
        "Connect and sign, Ed25519, agent on this host",
        21,
        &[("direct", &|| local(&[])), ("guarded", &|| local(&["session-wrapper", "--"]))],
    );
    compare(
        "The same, forwarded by ssh over loopback",
        21,
        &[("plain login", &|| forwarded(0)), ("guarded", &|| forwarded(1))],
    );
}
