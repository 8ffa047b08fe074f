//! A real storage server inside a sandbox, for the tests of the archive and for the soak.
#![allow(dead_code, reason = "the system tests and the soak each use a part")]

use crate::host::{Host, PROJECT, SUPPORT, skip};
use std::path::Path;

pub const URL: &str = "s3://audit/fleet";
/// MinIO's client, which knows the server as `store` and has the administrator's rights.
pub const MC: &str = "/run/project/target/storage/bin/mc";
/// The `[archive]` table of a host that ships to the server.
pub const TABLE: &str = "[archive]
url = 's3://audit/fleet'
endpoint = 'http://127.0.0.1:9000'
credentials_file = '/etc/session-wrapper/s3'
";

/// Skips the test and returns false if the servers are not installed.
pub fn is_installed() -> bool {
    let is_there = Path::new(PROJECT).join("target/storage/bin/minio").exists();
    if !is_there {
        skip("storage servers", "install micromamba, and run scripts/test.sh");
    }
    is_there
}

/// The start of a shell command that runs with an account's credentials.
pub fn as_account(name: &str) -> String {
    format!(
        "AWS_ENDPOINT_URL=http://127.0.0.1:9000 AWS_ACCESS_KEY_ID={name} AWS_SECRET_ACCESS_KEY={name}-secret-key"
    )
}

/// "minio" or "seaweedfs".
pub struct Storage(pub &'static str);

impl Storage {
    /// Starts the server, makes the bucket, and gives the host its credentials.
    pub fn set_up(&self, host: &Host) {
        self.start(host);
        host.root(&format!("{SUPPORT}/storage.sh {} set-up", self.0)).ok();
        give_host_credentials(host, "host");
        // This stands for the configuration of an auditor's machine.
        host.write("/tmp/empty.toml", "");
    }

    pub fn start(&self, host: &Host) {
        // On a busy machine MinIO sometimes crashes by itself while it loads its policies.
        let start = format!("{SUPPORT}/storage.sh {} start", self.0);
        let ran = host.root(&format!("{start} || {start} || {start}"));
        assert!(ran.code == 0, "{ran:#?}\n{}", host.read("/var/log/storage.log"));
    }

    pub fn kill(&self, host: &Host) {
        let pid = host.read("/run/storage.pid");
        host.root(&format!("kill -KILL {pid}")).ok();
        host.wait_for_exit(pid.trim());
    }
}

pub fn give_host_credentials(host: &Host, account: &str) {
    let content = format!(
        "[default]\naws_access_key_id = {account}\naws_secret_access_key = {account}-secret-key"
    );
    host.root(&format!("umask 077; echo '{content}' >/etc/session-wrapper/s3")).ok();
}

/// Starts the shipper in the background, and returns its process id.
pub fn start_shipper(host: &Host) -> String {
    host.root("setsid sessionctl archive run </dev/null >>/var/log/shipper.log 2>&1 & echo $!")
        .ok()
        .into()
}
