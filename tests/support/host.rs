//! A throwaway host for one test: `scripts/sandbox.sh`, entered from outside.
#![allow(dead_code, reason = "the system tests, the soak and the benchmark each use a part")]

use serde_json::Value;
use std::{
    cell::Cell,
    fs,
    io::{BufRead, BufReader, Write},
    path::{Path, PathBuf},
    process::{Child, ChildStdout, Command, Stdio},
    sync::OnceLock,
    time::{Duration, Instant},
};

/// This timeout only turns a hang into a failure. No test depends on how long anything takes.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(240);
pub const PROJECT: &str = env!("CARGO_MANIFEST_DIR");
pub const STATE: &str = "/var/lib/session-wrapper";
pub const AUDIT_LOG: &str = "/var/lib/session-wrapper/audit.jsonl";
pub const RULES: &str = "/etc/session-wrapper/commands.yaml";
pub const CONFIG: &str = "/etc/session-wrapper/config.toml";
pub const AUTHD_CONFIG: &str = "/etc/session-wrapper/authd.toml";
pub const SUPPORT: &str = "/run/project/tests/support";

/// `forbidden` is a copy of `touch`, so it leaves a trace if it ever runs.
pub const USUAL_RULES: &str = "default_action: allow
rules:
  - { name: no-forbidden, match: { command: /usr/local/bin/forbidden }, action: deny, message: Ask first. }
";

thread_local! {
    /// Text prepended to whatever a test writes to `CONFIG`, to rerun it with other settings.
    pub static CONFIG_PREFIX: Cell<&'static str> = const { Cell::new("") };
    /// Why this thread's test has skipped.
    pub static SKIPPED: Cell<Option<String>> = const { Cell::new(None) };
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    /// Asserts that the command succeeded, and returns its output without the last newline.
    #[track_caller]
    pub fn ok(&self) -> &str {
        assert_eq!(self.code, 0, "{self:#?}");
        self.out.trim_end()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(self.ok()).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }

    #[track_caller]
    pub fn fails(&self, code: i32, with: &str) {
        assert!(
            self.code == code && self.err.contains(with),
            "expected {code} and {with:?}: {self:#?}"
        );
    }
}

/// A command that runs on while the test talks to it.
pub struct Job {
    child: Child,
    lines: BufReader<ChildStdout>,
}

impl Job {
    fn start(mut command: Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { lines: BufReader::new(child.stdout.take().unwrap()), child }
    }

    /// Reads one line of output. Returns an empty string once the output has ended.
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.lines.read_line(&mut line).unwrap();
        line.trim_end().into()
    }

    pub fn send(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    /// Runs `command` in this job, which must be a shell, and returns all that it prints.
    pub fn ask(&mut self, command: &str) -> String {
        self.send(&format!("{{ {command}\n}} 2>&1 </dev/null; echo; echo END-OF-ANSWER"));
        let mut answer = String::new();
        while !answer.ends_with("END-OF-ANSWER\n") {
            assert_ne!(
                self.lines.read_line(&mut answer).unwrap(),
                0,
                "the shell has ended: {answer}"
            );
        }
        answer.trim_end_matches("END-OF-ANSWER\n").trim_end().into()
    }

    /// Closes its input, and returns its exit status.
    pub fn finish(mut self) -> i32 {
        drop(self.child.stdin.take());
        self.child.wait().unwrap().code().unwrap_or(-1)
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        // The job's descendants are killed when the sandbox ends.
        let _ = (self.child.kill(), self.child.wait());
    }
}

pub struct Host {
    sandbox: Job,
    init: u32,
    /// Whether commands use the real host's network, to reach a server that runs there.
    pub shares_network: bool,
    /// The time after which a command is considered hung.
    pub timeout: Duration,
}

pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < HANG_TIMEOUT / 3, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Builds the C programs once.
fn probes() -> &'static Path {
    static DIR: OnceLock<PathBuf> = OnceLock::new();
    DIR.get_or_init(|| {
        let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).to_owned();
        let programs =
            [("probe", "-O1 -Wall -Wextra -Werror -pthread"), ("exit32", "-m32 -nostdlib -static")];
        for (name, flags) in
            programs.into_iter().take(if cfg!(target_arch = "x86_64") { 2 } else { 1 })
        {
            // With a process-per-test runner, several processes may be compiling this at once.
            let draft = dir.join(format!("{name}.{}", std::process::id()));
            let source = format!("{PROJECT}/tests/support/{name}.c");
            assert!(
                Command::new("cc")
                    .args(flags.split(' '))
                    .arg(source)
                    .arg("-o")
                    .arg(&draft)
                    .status()
                    .unwrap()
                    .success()
            );
            fs::rename(draft, dir.join(name)).unwrap();
        }
        dir
    })
}

impl Host {
    /// Skips the test and returns false if this user cannot make a sandbox.
    pub fn is_possible() -> bool {
        let is_root = nix::unistd::geteuid().is_root();
        if !is_root {
            skip("root", "run scripts/test.sh");
        }
        is_root
    }

    /// Creates a host with the programs from `bin` installed, and nothing running.
    pub fn bare_with(bin: &Path) -> Self {
        let mut command = Command::new(format!("{PROJECT}/scripts/sandbox.sh"));
        command.arg(bin).args(["sh", "-c", "echo ready; read -r _"]);
        let mut sandbox = Job::start(command);
        assert_eq!(sandbox.line(), "ready", "the sandbox did not start");
        let is_init = |pid: &u32| {
            let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
            status.contains(&format!("\nPPid:\t{}\n", sandbox.child.id()))
        };
        let mut pids = fs::read_dir("/proc")
            .unwrap()
            .flat_map(|entry| entry.unwrap().file_name().to_string_lossy().parse());
        let host = Self {
            init: pids.find(is_init).unwrap(),
            sandbox,
            shares_network: false,
            timeout: HANG_TIMEOUT,
        };
        for name in ["probe", "exit32"].into_iter().filter(|name| probes().join(name).exists()) {
            // Avoid `fs::copy`: another test's fork could inherit the open file, causing ETXTBSY.
            let to = host.path(&format!("/usr/local/bin/{name}"));
            assert!(
                Command::new("install")
                    .arg(probes().join(name))
                    .arg(to)
                    .status()
                    .unwrap()
                    .success()
            );
        }
        host.write(RULES, USUAL_RULES);
        if !CONFIG_PREFIX.get().is_empty() {
            host.write(CONFIG, "");
        }
        host.root("cd /usr/local; cp /bin/touch bin/forbidden; ln -s $(ldd /bin/true | grep -o '/[^ ]*/ld-[^ ]*') loader").ok();
        host
    }

    pub fn bare() -> Self {
        Self::bare_with(Path::new(env!("CARGO_BIN_EXE_session-wrapper")).parent().unwrap())
    }

    /// Creates a host that runs sshd, and the daemon with `USUAL_RULES`.
    pub fn running() -> Self {
        let host = Self::bare();
        host.root("start-sshd").ok();
        host.start_daemon("");
        host
    }

    /// The same, with the state directory on a disk of its own and with these settings for the daemon.
    pub fn on_disk(size: &str, settings: &str) -> Self {
        let host = Self::bare();
        host.root(&format!(
            "start-sshd; mkdir {STATE}; mount -t tmpfs -o size={size},mode=700 tmpfs {STATE}"
        ))
        .ok();
        host.write(AUTHD_CONFIG, settings);
        host.start_daemon("");
        host
    }

    /// Starts a process that takes every block of that disk as soon as it is free.
    pub fn keep_disk_full(&self) -> String {
        let fill = format!("cat /dev/zero >>{STATE}/filler");
        self.root(&fill).fails(1, "No space left");
        let started =
            self.root(&format!("while sleep 0.01; do {fill}; done >/dev/null 2>&1 & echo $!"));
        started.ok().into()
    }

    pub fn free_disk(&self, filler: &str) {
        self.root(&format!("kill {filler}")).ok();
        self.wait_for_exit(filler);
        self.wait_for(&format!("! pgrep -f '^cat /dev/zero' && rm {STATE}/filler"));
    }

    /// Translates a path inside the sandbox to one that works from outside.
    pub fn path(&self, inside: &str) -> PathBuf {
        format!("/proc/{}/root{inside}", self.init).into()
    }

    pub fn write(&self, inside: &str, content: impl AsRef<[u8]>) {
        let draft = self.path(&format!("{inside}.draft"));
        let prefix = if inside == CONFIG { CONFIG_PREFIX.get() } else { "" };
        fs::write(&draft, [prefix.as_bytes(), content.as_ref()].concat()).unwrap();
        fs::set_permissions(&draft, std::os::unix::fs::PermissionsExt::from_mode(0o644)).unwrap();
        fs::rename(draft, self.path(inside)).unwrap();
    }

    pub fn write_program(&self, inside: &str, content: &str) {
        self.root(&format!("printf %s {} >{inside} && chmod 755 {inside}", quote(content))).ok();
    }

    /// Reads a file in the sandbox. A missing file reads as empty.
    pub fn read(&self, inside: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(inside)).unwrap_or_default()).into()
    }

    pub fn exists(&self, inside: &str) -> bool {
        self.path(inside).symlink_metadata().is_ok()
    }

    fn command(&self, script: &str, timeout: Duration) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--target", &self.init.to_string(), "--mount", "--pid", "--uts", "--ipc"]);
        command.args((!self.shares_network).then_some("--net"));
        command.args([
            "timeout",
            "--signal=KILL",
            &timeout.as_secs().to_string(),
            "bash",
            "-c",
            script,
        ]);
        let path = "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
        command.env_clear().envs([
            ("PATH", path),
            ("HOME", "/root"),
            ("LANG", "C.UTF-8"),
            ("TERM", "xterm"),
            ("PYTHONDONTWRITEBYTECODE", "1"),
        ]);
        command
    }

    /// Runs a bash script as root.
    pub fn root(&self, script: &str) -> Ran {
        let output = self.command(script, self.timeout).stdin(Stdio::null()).output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into();
        let signalled =
            std::os::unix::process::ExitStatusExt::signal(&output.status).map(|number| -number);
        Ran {
            code: output.status.code().or(signalled).unwrap(),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }

    pub fn job(&self, script: &str) -> Job {
        Job::start(self.command(script, self.timeout))
    }

    /// Starts a server that prints "ready", and returns it with its process id.
    pub fn server(&self, command: &str) -> (Job, String) {
        let mut job = self.job(&format!("echo $$; exec {command}"));
        let pid = job.line();
        assert_eq!(job.line(), "ready", "{command}");
        (job, pid)
    }

    /// Runs `command` over ssh. `login` is a user's name, with any ssh options before it.
    pub fn ssh(&self, login: &str, command: &str) -> Ran {
        self.root(&format!("ssh {login}@localhost {}", quote(command)))
    }

    /// A login that stays open, for [`Job::ask`].
    pub fn login(&self, login: &str) -> Job {
        let mut job = self.job(&format!("ssh -T {login}@localhost"));
        job.ask(":");
        job
    }

    /// Runs a script as `user`, outside any login.
    pub fn by_hand(&self, user: &str, script: &str) -> Ran {
        self.root(&format!(
            "setpriv --reuid {user} --regid {user} --init-groups env HOME=/home/{user} bash -c {}",
            quote(script)
        ))
    }

    /// Sets the clock of the daemons that start from now on, and of one that started after an earlier
    /// call. `offset` is from the real time, as in `-3d`.
    pub fn set_daemons_clock(&self, offset: &str) {
        self.write("/run/clock", offset);
    }

    pub fn start_daemon(&self, flags: &str) {
        self.write("/var/log/authd.log", "");
        let clock = match self.exists("/run/clock") {
            true => {
                "LD_PRELOAD=$(echo /usr/lib/*/faketime/libfaketimeMT.so.1) FAKETIME_TIMESTAMP_FILE=/run/clock \
                 FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1"
            }
            false => "",
        };
        self.root(&format!("{clock} setsid session-authd {flags} </dev/null >>/var/log/authd.log 2>&1 & echo $! >/run/authd.pid")).ok();
        wait_until("the daemon listens", || {
            let log = self.read("/var/log/authd.log");
            let is_gone = !self.exists(&format!("/proc/{}", self.daemon_pid()));
            assert!(!is_gone, "{}", self.read("/var/log/authd.log"));
            log.contains("listening on")
        });
    }

    pub fn daemon_pid(&self) -> String {
        self.read("/run/authd.pid").trim().into()
    }

    pub fn signal_daemon(&self, signal: &str) {
        self.root(&format!("kill -{signal} {}", self.daemon_pid())).ok();
    }

    pub fn stop_daemon(&self, signal: &str) {
        self.signal_daemon(signal);
        self.wait_for_exit(&self.daemon_pid());
    }

    pub fn restart_daemon(&self) {
        self.stop_daemon("TERM");
        self.start_daemon("");
    }

    pub fn set_rules(&self, rules: &str) {
        self.write(RULES, rules);
        self.restart_daemon();
    }

    #[track_caller]
    pub fn wait_for_exit(&self, pid: &str) {
        wait_until(&format!("process {pid} is gone"), || !self.exists(&format!("/proc/{pid}")));
    }

    #[track_caller]
    pub fn wait_for(&self, script: &str) {
        wait_until(script, || self.root(script).code == 0);
    }

    /// Waits until no wrapper process and no zombie is left.
    #[track_caller]
    pub fn wait_for_no_wrapper(&self) {
        self.wait_for("! pgrep -x session-wrapper && ! ps -eo stat= | grep Z");
    }

    pub fn json_lines(&self, inside: &str) -> Vec<Value> {
        self.read(inside).lines().flat_map(serde_json::from_str).collect()
    }

    /// The audit records that have all the fields of `wanted`.
    pub fn records(&self, wanted: &Value) -> Vec<Value> {
        self.json_lines(AUDIT_LOG).into_iter().filter(|record| contains(record, wanted)).collect()
    }

    /// Waits for a record that has all the fields of `wanted`, and returns the last one.
    #[track_caller]
    pub fn record(&self, wanted: Value) -> Value {
        let began = Instant::now();
        wait_until("it is recorded", || {
            assert!(
                began.elapsed() < HANG_TIMEOUT / 10,
                "no record has {wanted}:\n{}",
                self.read(AUDIT_LOG)
            );
            !self.records(&wanted).is_empty()
        });
        self.records(&wanted).pop().unwrap()
    }

    /// Puts sudo-rs into /usr/local/bin, where it comes before the original sudo.
    pub fn install_sudo_rs(&self) {
        let built = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("sudo-rs/bin/sudo");
        let program = fs::read(built).expect("sudo-rs is missing; scripts/test.sh installs it");
        self.write("/tmp/sudo-rs", program);
        self.root("cd /usr/local/bin; install -m 4755 /tmp/sudo-rs sudo && ln -s sudo sudoedit")
            .ok();
    }

    /// Starts the TACACS+ test server on loopback.
    pub fn tacacs_server(&self, port: u16) -> (Job, String) {
        self.server(&format!("python3 {SUPPORT}/tacacs_server.py 127.0.0.1 {port}"))
    }

    /// A `[[server]]` table for the test server, whose key file this makes.
    pub fn tacacs_table(&self, address: &str) -> String {
        self.root("umask 077; echo made-up-test-key-0123 >/etc/session-wrapper/tacacs.key").ok();
        format!("[[server]]\naddress = '{address}'\nkey_file = '/etc/session-wrapper/tacacs.key'\n")
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "--- daemon\n{}--- processes\n{}",
                self.read("/var/log/authd.log"),
                self.root("ps -eo pid,ppid,user,stat,wchan,cmd | cut -c -200").out
            );
        }
        // Process 1 then ends, and the kernel ends the rest.
        drop(self.sandbox.child.stdin.take());
        let _ = self.sandbox.child.wait();
    }
}

/// Whether `found` has all that `wanted` has, at any depth.
pub fn contains(found: &Value, wanted: &Value) -> bool {
    match wanted.as_object() {
        Some(fields) => fields.iter().all(|(key, value)| contains(&found[key], value)),
        None => found == wanted,
    }
}

/// Has the current test count as ignored. It should return next.
pub fn skip(needs: &str, remedy: &str) {
    SKIPPED.set(Some(format!("needs {needs}: {remedy}")));
}
