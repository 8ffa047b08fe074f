//! `sessionctl status`.

use crate::{
    base::{error::Result, text::sanitized},
    ctl::files::Files,
    host::gate,
    rpc::{
        Endpoint,
        proto::{ArchiveStatus, ServerHealth, StatusReply, StatusRequest},
    },
};
use std::{fmt::Display, time::Duration};

pub fn fetch(endpoint: &Endpoint) -> Result<StatusReply> {
    endpoint
        .call_once(Duration::from_secs(5), async |mut client| client.status(StatusRequest {}).await)
}

pub fn run(files: &Files, json: bool, prometheus: bool) -> Result<()> {
    let status = match files.endpoint() {
        Ok(endpoint) => fetch(&endpoint)?,
        // If its configuration is broken, the daemon keeps running with the previous one. The
        // wrapper's configuration also names the endpoint.
        Err(fault) => {
            let wrapper = files.wrapper().ok().filter(|_| files.authd_config.is_none());
            let endpoint = wrapper.map(|config| config.endpoint());
            endpoint.and_then(|endpoint| fetch(&endpoint).ok()).ok_or(fault)?
        }
    };
    match (json, prometheus) {
        (true, _) => crate::ctl::output::print_json(&status),
        (_, true) => print_metrics(&status),
        _ => print_summary(&status),
    }
    Ok(())
}

/// Describes an audit log that cannot be written.
pub fn audit_trouble(status: &StatusReply) -> String {
    let StatusReply { audit_error, records_in_memory, .. } = status;
    format!("{records_in_memory} audit records are only in memory: {}", sanitized(audit_error))
}

pub const DISK_NEARLY_FULL: &str =
    "the state directory's disk is nearly full, so no recording can be stored";

/// A lag that only trouble explains. The shipper has a round every five seconds.
pub const MAX_ARCHIVE_LAG_SECONDS: u64 = 60;

pub fn describe_archive(archive: &ArchiveStatus) -> String {
    let ArchiveStatus { lag_seconds, error, lost_records, lost_recording_bytes } = archive;
    let mut text = format!("the archive lags by {lag_seconds} s");
    if !error.is_empty() {
        text += &format!(": {}", sanitized(error));
    }
    if *lost_records > 0 || *lost_recording_bytes > 0 {
        text += &format!(
            "; {lost_records} records and {lost_recording_bytes} bytes of recordings were lost unshipped"
        );
    }
    text
}

pub fn describe_users_over_budget(status: &StatusReply) -> Option<String> {
    let users = sanitized(status.users_over_budget.join(", "));
    (!users.is_empty()).then(|| format!("slowed or refused for flooding the audit log: {users}"))
}

fn print_summary(status: &StatusReply) {
    let milliseconds = |micros: u64| format!("{} ms", micros as f64 / 1e3);
    outln!(
        "up {} s, {} logins attached, {} local rules",
        status.uptime_seconds,
        status.logins,
        status.rules
    );
    if !status.rules_error.is_empty() {
        outln!("the previous rules are in force: {}", sanitized(&status.rules_error));
    }
    if !status.servers_error.is_empty() {
        outln!("the previous servers and keys are in force: {}", sanitized(&status.servers_error));
    }
    if !status.open_gate_services.is_empty() {
        let fault = gate::describe_open_services(&status.open_gate_services);
        outln!("{}; run `sessionctl gate on`", sanitized(fault));
    }
    if status.disk_is_nearly_full {
        outln!("{DISK_NEARLY_FULL}");
    }
    if !status.audit_error.is_empty() {
        outln!("{}", audit_trouble(status));
    }
    let more = [describe_users_over_budget(status), status.archive.as_ref().map(describe_archive)];
    more.iter().flatten().for_each(|line| outln!("{line}"));
    if let Some(mean) = status.latency_sum_micros.checked_div(status.latency_count) {
        let most =
            status.latency.iter().find(|bucket| bucket.count * 100 >= status.latency_count * 99);
        let most = most.map_or("more than 5 s".into(), |bucket| {
            format!("at most {}", milliseconds(bucket.at_most_micros))
        });
        outln!("decisions take {} on average, and 99% of them {most}", milliseconds(mean));
    }
    outln!(
        "{} records ({} bytes) wait for accounting, {} were lost\n",
        status.spool_records,
        status.spool_bytes,
        status.records_lost
    );
    if status.records_set_aside > 0 {
        outln!(
            "{} of those were refused by the servers, and are in spool/set-aside.jsonl\n",
            status.records_set_aside
        );
    }
    let counts = status
        .decisions
        .iter()
        .map(|count| [count.source.clone(), count.decision.clone(), count.count.to_string()]);
    crate::ctl::output::print_table(["SOURCE", "DECISION", "COUNT"], counts);
    if !status.servers.is_empty() {
        let row = |server: &ServerHealth| {
            let state = if server.up { "up" } else { "down" }.into();
            [
                server.address.clone(),
                state,
                server.requests.to_string(),
                server.failures.to_string(),
                milliseconds(server.last_latency_micros),
                server.last_error.clone(),
            ]
        };
        outln!("");
        crate::ctl::output::print_table(
            ["SERVER", "STATE", "REQUESTS", "FAILURES", "LATENCY", "LAST ERROR"],
            status.servers.iter().map(row),
        );
    }
}

/// Prints one Prometheus metric. A sample is the suffix and labels after the name, and a value.
fn metric(
    name: &str,
    kind: &str,
    help: &str,
    samples: impl IntoIterator<Item = (String, impl Display)>,
) {
    outln!("# HELP session_authd_{name} {help}\n# TYPE session_authd_{name} {kind}");
    samples.into_iter().for_each(|(labels, value)| outln!("session_authd_{name}{labels} {value}"));
}

/// A server can be listed once for each `use_for`, but Prometheus refuses a series that repeats.
fn merged_by_address(servers: &[ServerHealth]) -> Vec<ServerHealth> {
    let mut merged: Vec<ServerHealth> = Vec::new();
    for server in servers {
        let Some(first) = merged.iter_mut().find(|first| first.address == server.address) else {
            merged.push(server.clone());
            continue;
        };
        first.up &= server.up;
        first.requests += server.requests;
        first.failures += server.failures;
        first.last_latency_micros = first.last_latency_micros.max(server.last_latency_micros);
    }
    merged
}

fn print_metrics(status: &StatusReply) {
    let seconds = |micros: u64| micros as f64 / 1e6;
    let gauge = |name, help, value: u64| metric(name, "gauge", help, [(String::new(), value)]);
    let counter = |name, help, value: u64| metric(name, "counter", help, [(String::new(), value)]);
    let is_set = |error: &str| u64::from(!error.is_empty());
    gauge("uptime_seconds", "Time since the daemon started.", status.uptime_seconds);
    gauge("logins", "Logins that are connected to the daemon.", status.logins);
    gauge("rules", "Local rules in force.", status.rules);
    gauge("rules_stale", "1 if the rule file on disk is broken.", is_set(&status.rules_error));
    gauge(
        "gate_open_services",
        "PAM services that let a user past the gate.",
        status.open_gate_services.len() as u64,
    );
    gauge(
        "servers_stale",
        "1 if the configuration or a key on disk is broken.",
        is_set(&status.servers_error),
    );
    counter(
        "records_set_aside_total",
        "Accounting records that the servers refused, kept on disk.",
        status.records_set_aside,
    );
    gauge("audit_failing", "1 if the audit log cannot be written.", is_set(&status.audit_error));
    gauge(
        "disk_nearly_full",
        "1 if the disk has no room for recordings.",
        status.disk_is_nearly_full.into(),
    );
    gauge("records_in_memory", "Audit records that wait for the disk.", status.records_in_memory);
    gauge(
        "users_over_budget",
        "Users who are slowed or refused for flooding the log.",
        status.users_over_budget.len() as u64,
    );
    if let Some(archive) = &status.archive {
        gauge(
            "archive_lag_seconds",
            "Time since everything had last been shipped.",
            archive.lag_seconds,
        );
        gauge("archive_failing", "1 if the last attempt to ship failed.", is_set(&archive.error));
        counter(
            "archive_lost_records_total",
            "Records that were gone before they were shipped.",
            archive.lost_records,
        );
        counter(
            "archive_lost_recording_bytes_total",
            "The same for recordings.",
            archive.lost_recording_bytes,
        );
    }
    gauge("spool_records", "Accounting records that wait for a server.", status.spool_records);
    gauge("spool_bytes", "Their size.", status.spool_bytes);
    counter("records_lost_total", "Audit and accounting records dropped.", status.records_lost);
    let decisions = status
        .decisions
        .iter()
        .map(|one| (format!("{{source={:?},decision={:?}}}", one.source, one.decision), one.count));
    metric("decisions_total", "counter", "Recorded decisions.", decisions);
    let buckets = status.latency.iter().map(|bucket| {
        (format!("_bucket{{le=\"{}\"}}", seconds(bucket.at_most_micros)), bucket.count as f64)
    });
    let count = status.latency_count as f64;
    let totals = [
        ("_bucket{le=\"+Inf\"}", count),
        ("_sum", seconds(status.latency_sum_micros)),
        ("_count", count),
    ];
    metric(
        "decision_seconds",
        "histogram",
        "Time to decide.",
        buckets.chain(totals.map(|(suffix, value)| (suffix.into(), value))),
    );
    let servers = merged_by_address(&status.servers);
    let per_server = |name, kind, help, value: fn(&ServerHealth) -> f64| {
        let sample =
            |server: &ServerHealth| (format!("{{server={:?}}}", server.address), value(server));
        metric(name, kind, help, servers.iter().map(sample))
    };
    per_server("server_up", "gauge", "1 unless the server is taken for dead.", |server| {
        server.up.into()
    });
    per_server("server_requests_total", "counter", "Requests sent.", |server| {
        server.requests as f64
    });
    per_server("server_failures_total", "counter", "Requests that failed.", |server| {
        server.failures as f64
    });
    per_server("server_latency_seconds", "gauge", "The last round trip.", |server| {
        server.last_latency_micros as f64 / 1e6
    });
}
