//! `sessionctl doctor`: whether this host can supervise logins.

use super::{
    host_settings,
    installation::{how_to_start, how_to_start_daemon, wrapper_problem},
};
use crate::{
    files::{Files, wrapper_program},
    findings::{Findings, Level},
    live::status,
    rules::check,
};
use base::{error::Result, sync, text::sanitized};
use config::wrapper::{FailPolicy, WrapperConfig};
use daemon_config::authd::Method;
use host::{filter, system};
use nix::unistd::Pid;
use rpc::proto::StatusReply;
use std::{
    fs,
    os::unix::fs::MetadataExt,
    process::{Command, Stdio},
};
use tacacs::Servers;

pub fn run(files: &Files) -> Findings {
    let mut findings = check::run(files);
    check::check_owners(&mut findings, files, Level::Error);
    if !nix::unistd::geteuid().is_root() {
        findings.warn("not run as root, so some of this cannot be seen", "run it under sudo");
    }
    let config = files.wrapper().unwrap_or_default();
    kernel(&mut findings, &config);
    super::kernel::inspect(&mut findings, &config);
    super::network::inspect::doctor(&mut findings, &config);
    let installed = installation(&mut findings, files);
    findings.take(installed);
    let reached = daemon(&mut findings, files, &config);
    findings.take(reached);
    if let (Some(archive), Ok(state_dir)) =
        (files.authd().ok().and_then(|authd| authd.archive), files.state_dir())
    {
        crate::archive::doctor::inspect(&mut findings, &archive, &state_dir);
    }
    super::written_dirs::inspect(&mut findings, files);
    host_settings::inspect(&mut findings, &config, files);
    findings
}

fn kernel(findings: &mut Findings, config: &WrapperConfig) {
    let release = system::kernel_release();
    let actions = fs::read_to_string("/proc/sys/kernel/seccomp/actions_avail").unwrap_or_default();
    if system::kernel_is_older_than([5, 10]) || !actions.contains("user_notif") {
        findings.fail(
            format_args!("Linux {release} lacks seccomp notification as we need it"),
            "use 5.10 or later, with CONFIG_SECCOMP_FILTER",
        );
    } else if sys::seccomp::has_killable_wait() || filter::is_installed() {
        findings.ok(format_args!("Linux {release} has seccomp notification"));
    } else {
        findings.warn(
            "a signal can make an exec fail with EINTR while it waits for a verdict",
            "use Linux 5.19 or later",
        );
    }
    match can_trace() {
        _ if filter::is_installed() => {
            findings.ok("ptrace is not tried from inside a supervised login")
        }
        Ok(()) => findings.ok("ptrace is available to verify execs"),
        Err(why) if config.verify == Some(false) => findings.warn(
            format_args!("ptrace is forbidden: {why}"),
            "allow it, and remove `verify = false`",
        ),
        Err(why) => findings.fail(
            format_args!("ptrace is forbidden: {why}"),
            "set kernel.yama.ptrace_scope to 2 or less, or set `verify = false`",
        ),
    }
    if config.verify == Some(false) {
        findings.warn(
            "verify = false: a second thread can swap a permitted command for a denied one",
            "remove the setting",
        );
    }
    crate::rules::directory_settings::examine_kernel(findings, config);
}

fn can_trace() -> std::io::Result<()> {
    let mut child = Command::new("/bin/cat").stdin(Stdio::piped()).spawn()?;
    // The tracing thread must have no children of its own.
    let pid = Pid::from_raw(child.id() as i32);
    let traced = std::thread::scope(|scope| scope.spawn(|| sys::ptrace::probe(pid)).join());
    child.wait()?;
    Ok(traced.unwrap_or(Err(nix::Error::EIO))?)
}

fn installation(findings: &mut Findings, files: &Files) -> Result<()> {
    match wrapper_problem()? {
        Some((problem, remedy)) => findings.fail(problem, &remedy),
        None => findings.ok(format_args!("{} is setuid root", wrapper_program()?.display())),
    }
    if files.authd().is_err() {
        return Ok(());
    }
    let log = files.audit_log()?;
    if fs::metadata(&log).is_ok_and(|found| found.mode() & 0o027 != 0) {
        findings.warn(format_args!("others have access to {}", log.display()), "chmod 600 it");
    }
    Ok(())
}

/// Reports what keeps records from reaching the disk, the archive or the notifier.
fn records(findings: &mut Findings, status: &StatusReply) {
    if !status.audit_error.is_empty() {
        findings.fail(
            status::audit_trouble(status),
            "make the state directory writable, and do not restart the daemon before that",
        );
    }
    let (storage, text) =
        (status.storage.clone().unwrap_or_default(), status::describe_storage(status));
    let remedy = "free some space, as with `sessionctl prune`";
    match storage.users.first().filter(|largest| largest.bytes > storage.share_bytes / 4 * 3) {
        _ if status.disk_is_nearly_full => findings.fail(text, remedy),
        Some(largest) => findings.warn(
            format_args!("{} has used most of their share: {text}", sanitized(&largest.user)),
            remedy,
        ),
        None if storage.reserve_left_bytes < storage.reserve_bytes / 4 => findings.warn(
            format_args!("there is little in reserve for a full disk: {text}"),
            "free some space, or use a file system that supports fallocate(2)",
        ),
        None => findings.ok(text),
    }
    if !storage.error.is_empty() {
        findings.fail(sanitized(&storage.error), "look at that file, and at the disk");
    }
    if let count @ 1.. = status.records_lost {
        findings.warn(
            format_args!("{count} records have been lost since the daemon started"),
            "see `sessionctl log --event lost`",
        );
    }
    if let Some(users) = status::describe_users_over_budget(status) {
        findings.warn(users, "see `sessionctl log --event over_budget`");
    }
    match status::describe_notices(status) {
        Some(text) if status.notify_error.is_empty() => {
            findings.warn(text, "see the notifier's messages")
        }
        Some(text) => {
            let remedy = how_to_start(
                "systemctl enable session-notify; systemctl restart session-notify",
                "sessionctl notify run",
            );
            findings.fail(text, &format!("{remedy}, and read its messages"));
        }
        None => {}
    }
    if !status.people_error.is_empty() {
        let why = sanitized(&status.people_error);
        findings.fail(format_args!("the daemon is on its previous people: {why}"), "mend the file");
    }
    if let Some(archive) = &status.archive {
        let text = status::describe_archive(archive);
        if !archive.error.is_empty()
            || archive.lag_seconds > evidence::archive_progress::MAX_LAG_SECONDS
        {
            let remedy =
                how_to_start("systemctl enable --now session-archive", "sessionctl archive run");
            findings.fail(text, &format!("{remedy}, and read its messages"));
        } else if archive.lost_records > 0 || archive.lost_recording_bytes > 0 {
            findings
                .warn(text, "see `sessionctl log --event lost` and `--event recording_removed`");
        } else {
            findings.ok(text);
        }
    }
}

fn daemon(findings: &mut Findings, files: &Files, config: &WrapperConfig) -> Result<()> {
    if config.fail_policy != Some(FailPolicy::Open) && config.rescue_users.is_empty() {
        findings.warn(
            "while the daemon is down, only users in the audit profile can log in",
            "set rescue_users, or keep one account unsupervised",
        );
    }
    let endpoint = config.endpoint();
    let status = status::fetch(&endpoint);
    status.iter().for_each(|status| records(findings, status));
    match status {
        Ok(status) if status.rules_error.is_empty() => {
            findings.ok(format_args!("the daemon answers at {endpoint}"))
        }
        Ok(status) => findings.fail(
            format_args!("the daemon is on its previous rules: {}", status.rules_error),
            "mend the file",
        ),
        Err(why) => findings.fail(
            why,
            &format!(
                "{}, and see that `listen` and `service_endpoint` agree",
                how_to_start_daemon()
            ),
        ),
    }
    // `check` has already reported any error in these.
    let Ok((servers, authd)) = files.authd().and_then(|authd| Ok((Servers::new(&authd)?, authd)))
    else {
        return Ok(());
    };
    let runtime = sync::runtime()?;
    for server in &servers.list {
        match runtime.block_on(server.probe()) {
            Ok(took) => findings.ok(format_args!(
                "TACACS+ server {} answers in {:.1} ms",
                server.name,
                took.as_secs_f64() * 1e3
            )),
            Err(why) => findings.fail(
                format_args!("TACACS+ server {}: {why}", server.name),
                "check the address, the key, and that it knows this host",
            ),
        }
    }
    if authd.uses(Method::Tacacs) && !authd.uses(Method::Local) {
        findings.warn(
            "no method is left when the TACACS+ servers are down",
            r#"set methods = ["tacacs", "local"]"#,
        );
    }
    Ok(())
}
