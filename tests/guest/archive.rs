//! The shipper under its systemd unit. The system tests run it against real storage servers.

use crate::{
    host::{AUTHD_CONFIG, CONFIG},
    machine::guest,
};

/// Writes what is PUT to it into /srv, where `sessionctl` can read it as a directory.
const STORAGE: &str = r#"import hashlib, http.server, pathlib
class Handler(http.server.BaseHTTPRequestHandler):
    def do_PUT(self):
        path = pathlib.Path("/srv" + self.path.split("?")[0])
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(self.rfile.read(int(self.headers["content-length"])))
        self.send_response(200)
        self.send_header("etag", hashlib.md5(path.read_bytes()).hexdigest())
        self.end_headers()
http.server.ThreadingHTTPServer(("127.0.0.1", 9000), Handler).serve_forever()
"#;

#[test]
fn the_unit_ships_without_privilege_and_goes_on_after_a_reboot() {
    let guest = guest();
    guest.write("/root/storage.py", STORAGE);
    guest.write(
        "/etc/systemd/system/storage.service",
        "[Service]\nExecStart=/usr/bin/python3 /root/storage.py\n[Install]\nWantedBy=multi-user.target\n",
    );
    guest.write(
        "/etc/session-wrapper/s3",
        "[default]\naws_access_key_id = a\naws_secret_access_key = b\n",
    );
    guest.write(CONFIG, "recording = 'output'");
    guest.write(
        AUTHD_CONFIG,
        "[archive]\nurl = 's3://audit'\nendpoint = 'http://localhost:9000'\ncredentials_file = '/etc/session-wrapper/s3'",
    );
    guest
        .root("systemctl restart session-authd; systemctl enable --now storage session-archive")
        .ok();
    let is_shipped = |word: &str| {
        guest.wait_for(&format!(
            "sessionctl search {word} --json --archive file:///srv/audit | grep '\"screen\"'"
        ))
    };
    guest.ssh("netop", "/bin/echo before").ok();
    is_shipped("before");
    let inside = "pid=$(systemctl show -P MainPID session-archive); grep -E 'CapBnd|NoNewPrivs' /proc/$pid/status | xargs
        nsenter -t $pid -m sh -c 'ls /var /var/lib; cd /var/lib/session-wrapper; touch audit.jsonl || wc -c </etc/shadow' | xargs";
    assert_eq!(
        guest.root(inside).ok(),
        "CapBnd: 0000000000000000 NoNewPrivs: 1\n/var: lib tmp /var/lib: session-wrapper 0"
    );

    guest.ssh("netop", "/bin/echo during").ok();
    guest.reboot();
    guest.ssh("netop", "/bin/echo afterwards").ok();
    ["during", "afterwards"].into_iter().for_each(is_shipped);
    let verified = guest.root("sessionctl verify --local --archive file:///srv/audit");
    assert_eq!(verified.ok().lines().count(), 1, "{verified:#?}");
}
