//! The guest that `scripts/guest.sh` boots, with our package installed as the README says.
//!
//! Booting takes a minute, so all tests share one guest and take turns. Each finds it as
//! `reset.sh` leaves it; a test that changes anything else adds the undoing to that script.
#![allow(dead_code, reason = "this is a harness, and each test uses a part")]

use crate::host::{AUDIT_LOG, HANG_TIMEOUT, PROJECT, Ran, contains, quote};
use serde_json::Value;
use std::{
    fs,
    io::Write,
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::{LazyLock, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

pub struct Guest {
    /// The guest ends when this script's input does, so it cannot outlive the tests.
    script: Child,
    port: u16,
    key: PathBuf,
    scratch: PathBuf,
}

/// Locks and returns the guest. Its users are `netop` (supervised, with sudo and in the group
/// `netops`), `viewer` (supervised) and `plain` (with sudo), and its rules are `USUAL_RULES`.
pub fn guest() -> MutexGuard<'static, Guest> {
    static GUEST: LazyLock<Mutex<Guest>> = LazyLock::new(|| Guest::boot().into());
    let guest = GUEST.lock().unwrap_or_else(PoisonError::into_inner);
    guest.write(crate::host::RULES, crate::host::USUAL_RULES);
    guest.root(include_str!("reset.sh")).ok();
    guest
}

pub fn is_debian_13() -> bool {
    std::env::var("GUEST_DEBIAN").is_ok_and(|release| release == "13")
}

/// Whether `GUEST_VARIANT` is `name`.
pub fn is_variant(name: &str) -> bool {
    std::env::var("GUEST_VARIANT").is_ok_and(|variant| variant == name)
}

fn output_of(command: &mut Command) -> PathBuf {
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{command:?}");
    String::from_utf8(output.stdout).unwrap().trim_end().into()
}

fn package(scratch: &Path) -> PathBuf {
    if let Some(package) = std::env::var_os("GUEST_PACKAGE") {
        return package.into();
    }
    let built = Path::new(env!("CARGO_BIN_EXE_session-wrapper")).parent().unwrap();
    let bin = std::env::var_os("BIN_DIR").unwrap_or(built.into());
    output_of(
        Command::new(format!("{PROJECT}/scripts/build-deb.sh")).arg(bin).env("OUT_DIR", scratch),
    )
}

impl Guest {
    fn boot() -> Self {
        // Guests of different kinds can run at the same time.
        let kind =
            ["GUEST_DEBIAN", "GUEST_VARIANT"].map(|name| std::env::var(name).unwrap_or_default());
        let scratch =
            Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("guest{}", kind.concat()));
        fs::create_dir_all(&scratch).unwrap();
        let script = || Command::new(format!("{PROJECT}/scripts/guest.sh"));
        let key = output_of(script().arg("--image")).join("key");
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let console = fs::File::create(scratch.join("console.log")).unwrap();
        let mut boot = script();
        boot.args(["--boot", &port.to_string()]).stdin(Stdio::piped());
        boot.stdout(console.try_clone().unwrap()).stderr(console);
        let guest = Self { script: boot.spawn().unwrap(), port, key, scratch };
        let package = fs::read(package(&guest.scratch)).unwrap();
        guest.wait_for_boot();
        if is_variant("ubuntu") {
            guest.lay_out_as_ubuntu();
        }
        guest.write("/root/session-wrapper.deb", package);
        guest.root(include_str!("install.sh")).ok();
        guest
    }

    fn lay_out_as_ubuntu(&self) {
        for (kind, name) in [("uutils", "coreutils"), ("sudo-rs", "sudo")] {
            let built = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(kind);
            self.write(&format!("/root/{name}"), fs::read(built.join("bin").join(name)).unwrap());
        }
        self.root(include_str!("ubuntu.sh")).ok();
    }

    fn wait_for_boot(&self) {
        self.wait_for("systemctl is-system-running --wait | grep -x -e running -e degraded");
    }

    /// Restarts the guest, which keeps its disk.
    pub fn reboot(&self) {
        let boot = self.root("cat /proc/sys/kernel/random/boot_id").ok().to_owned();
        self.root("systemctl reboot");
        self.wait_for(&format!("! grep {boot} /proc/sys/kernel/random/boot_id"));
        self.wait_for_boot();
    }

    /// Returns an ssh command for the guest. The caller appends options and `USER@127.0.0.1`.
    pub fn client(&self) -> Command {
        let mut ssh = Command::new("timeout");
        ssh.args(["--signal=KILL", &HANG_TIMEOUT.as_secs().to_string(), "ssh", "-F", "/dev/null"]);
        for option in [
            "BatchMode=yes",
            "LogLevel=ERROR",
            "StrictHostKeyChecking=no",
            "UserKnownHostsFile=/dev/null",
            "IdentityAgent=none",
            "KexAlgorithms=curve25519-sha256",
            "ConnectTimeout=20",
            "ServerAliveInterval=10",
        ] {
            ssh.args(["-o", option]);
        }
        ssh.arg("-i").arg(&self.key).args(["-p", &self.port.to_string()]);
        ssh
    }

    fn run(mut ssh: Command, input: &[u8]) -> Ran {
        ssh.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = ssh.spawn().unwrap();
        let _ = child.stdin.take().unwrap().write_all(input);
        let output = child.wait_with_output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into();
        Ran {
            code: output.status.code().unwrap_or(-1),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }

    /// Runs `command` in a new login. `login` is a user's name, with any ssh options before it.
    pub fn ssh(&self, login: &str, command: &str) -> Ran {
        let mut ssh = self.client();
        ssh.args(format!("{login}@127.0.0.1").split(' ')).arg(command);
        Self::run(ssh, b"")
    }

    /// Runs a bash script as root, who is not supervised.
    pub fn root(&self, script: &str) -> Ran {
        self.root_with_input(script, b"")
    }

    pub fn root_with_input(&self, script: &str, input: &[u8]) -> Ran {
        let mut ssh = self.client();
        // One connection serves all of root's commands, since a new one takes seconds.
        let socket = std::env::temp_dir().join(format!("guest-{}-{}", self.script.id(), self.port));
        ssh.args(["-o", "ControlMaster=auto", "-o", "ControlPersist=60", "-S"]).arg(socket);
        ssh.args(["root@127.0.0.1", script]);
        Self::run(ssh, input)
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        let path = quote(path);
        let script = format!(
            "mkdir -p \"$(dirname {path})\" && cat >{path}.draft && mv {path}.draft {path}"
        );
        self.root_with_input(&script, content.as_ref()).ok();
    }

    /// Lets the guest's root log in as netop, for a terminal or an agent inside the guest.
    pub fn trust_root(&self) {
        let script = "cd ~/.ssh; test -e id_ed25519 || ssh-keygen -qt ed25519 -N '' -f id_ed25519
            cat id_ed25519.pub >>~netop/.ssh/authorized_keys
            printf '%s\n' 'StrictHostKeyChecking no' 'KexAlgorithms curve25519-sha256' >config";
        self.root(script).ok();
    }

    /// Returns once the daemon runs on these rules.
    pub fn set_rules(&self, rules: &str) {
        self.write(crate::host::RULES, rules);
        let status = self.root("systemctl restart session-authd && sessionctl status --json");
        assert_eq!(status.json()["rules_error"], "");
    }

    /// Waits until `script` succeeds as root.
    #[track_caller]
    pub fn wait_for(&self, script: &str) {
        let began = Instant::now();
        loop {
            let ran = self.root(script);
            if ran.code == 0 {
                return;
            }
            let console = self.scratch.join("console.log");
            assert!(
                began.elapsed() < HANG_TIMEOUT,
                "gave up on {script}: {ran:#?}\nsee {console:?}"
            );
            std::thread::sleep(Duration::from_millis(500));
        }
    }

    /// This test's audit records that have all the fields of `wanted`.
    pub fn records(&self, wanted: &Value) -> Vec<Value> {
        let log = self.root(&format!("cat {AUDIT_LOG}")).out;
        log.lines().flat_map(serde_json::from_str).filter(|found| contains(found, wanted)).collect()
    }

    /// Waits for a record that has all the fields of `wanted`, and returns the last one.
    #[track_caller]
    pub fn record(&self, wanted: Value) -> Value {
        let began = Instant::now();
        loop {
            if let Some(found) = self.records(&wanted).pop() {
                return found;
            }
            if began.elapsed() > HANG_TIMEOUT / 5 {
                panic!("no record has {wanted}:\n{}", self.root(&format!("cat {AUDIT_LOG}")).out);
            }
        }
    }
}
