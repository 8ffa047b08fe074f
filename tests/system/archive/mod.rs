//! The archive: shipping to it, reading it, and what hostile hosts cannot do to either.

mod clones;
mod hostile;
mod pages;
mod providers;
mod servers;
mod shipping;

use crate::host::{AUTHD_CONFIG, CONFIG, Host, Ran, STATE};
use serde_json::{Value, json};

const TABLE: &str = "[archive]\nurl = 'file:///tmp/archive'\n";

/// A host that records its logins, with these settings for the daemon.
fn recording_host(settings: &str) -> Host {
    let host = Host::bare();
    host.write(CONFIG, "recording = 'output'");
    host.write(AUTHD_CONFIG, settings);
    host.root("start-sshd").ok();
    host.start_daemon("");
    host
}

/// Runs a login to its end, and returns its id.
fn log_in(host: &Host, user: &str, command: &str) -> String {
    host.ssh(user, command);
    host.wait_for_no_wrapper();
    let id = host.root("sessionctl log -n 1 --event session_start --json").json()["session"]
        .as_str()
        .unwrap()
        .to_owned();
    host.wait_for(&format!("sessionctl log --session {id} --json | grep '\"complete\":true'"));
    id
}

fn ship(host: &Host) {
    host.root("sessionctl archive run --once").ok();
}

/// Makes the sandbox a freshly installed host of this name.
fn reinstall_as(host: &Host, name: &str) {
    host.stop_daemon("TERM");
    host.root(&format!("rm -r {STATE}; hostname {name}; echo 127.0.0.1 {name} >>/etc/hosts")).ok();
    host.start_daemon("");
}

/// Runs `sessionctl` on the directory archive.
fn read(host: &Host, arguments: &str) -> Ran {
    host.root(&format!("sessionctl {arguments} --archive file:///tmp/archive"))
}

/// The kinds of the faults in the output of `verify --json`, sorted and each once.
#[track_caller]
fn faults(ran: &Ran) -> Vec<String> {
    let report: Value = serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{ran:#?}"));
    let faults =
        report["problems"].as_array().unwrap().iter().filter(|one| one["level"] == "error");
    let kinds = std::collections::BTreeSet::from_iter(
        faults.map(|one| one["kind"].as_str().unwrap().to_owned()),
    );
    assert!(
        report["ok"] == json!(kinds.is_empty()) && ran.code == i32::from(!kinds.is_empty()),
        "{ran:#?}"
    );
    kinds.into_iter().collect()
}
