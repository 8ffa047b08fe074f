//! The people behind a shared account, through an sshd with PAM.

mod checks;
mod logins;
mod signatures;

use crate::{
    host::{Host, wait_until},
    people_support::{PEOPLE, set_up},
};

pub fn with_people() -> Host {
    let host = Host::bare();
    host.root("echo UsePAM yes >>/etc/ssh/sshd_config; sessionctl gate on; start-sshd").ok();
    host.write(crate::host::AUTHD_CONFIG, "root_only = true");
    host.start_daemon("");
    set_up(&host, "/etc/ssh/authorized_keys");
    host
}

/// Edits the file with a script for sed, and waits until the daemon has read it.
fn edit(host: &Host, script: &str) {
    let loads = || host.records(&serde_json::json!({"event": "people"})).len();
    let before = loads();
    host.root(&format!("cd /root/keys; sed -i \"{script}\" {PEOPLE}")).ok();
    wait_until("the people are read", || loads() > before);
}

/// Makes a key `name` with a certificate. A copy of another key serves if `from` names one.
fn certify(host: &Host, name: &str, from: Option<&str>, options: &str) {
    let make = from.map_or(format!("ssh-keygen -qt ed25519 -N '' -f {name}"), |from| {
        format!("cp {from} {name}; cp {from}.pub {name}.pub")
    });
    host.root(&format!(
        "cd /root/keys; rm -f {name} {name}[.-]*; {make}; ssh-keygen -q {options} {name}.pub"
    ))
    .ok();
}
