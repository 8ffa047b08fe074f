//! `sessionctl status`.

use crate::{files::Files, setup::network};
use base::{
    error::{Context, Result},
    text::sanitized,
};
use host::gate;
use indicatif::BinaryBytes;
use kernel::boundary::OfflineAccount;
use prometheus::{Counter, Gauge, Opts, Registry, TextEncoder, proto};
use rpc::{
    Endpoint,
    proto::{ArchiveStatus, ServerHealth, StatusReply, StatusRequest, UserStorage},
};
use std::time::Duration;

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
    let offline = network::inspect::accounts(&files.wrapper().unwrap_or_default());
    if json {
        let mut all = serde_json::json!(status);
        all["offline_accounts"] = serde_json::json!(offline);
        crate::output::print_json(&all);
    } else if prometheus {
        let text = metrics(&status, &offline).context("cannot list the metrics")?;
        crate::output::print(text.as_bytes());
    } else {
        print_summary(&status, &offline);
    }
    Ok(())
}

/// Describes an audit log that cannot be written.
pub fn audit_trouble(status: &StatusReply) -> String {
    let StatusReply { audit_error, records_in_memory, .. } = status;
    format!("{records_in_memory} audit records are only in memory: {}", sanitized(audit_error))
}

/// What the log and the recordings take, and how much room is left for them.
pub fn describe_storage(status: &StatusReply) -> String {
    let storage = status.storage.clone().unwrap_or_default();
    let [free, stored, share, reserve, left] = [
        storage.free_bytes,
        storage.stored_bytes,
        storage.share_bytes,
        storage.reserve_bytes,
        storage.reserve_left_bytes.min(storage.reserve_bytes),
    ]
    .map(BinaryBytes);
    let taken = format!("records and recordings take {stored}");
    match status.disk_is_nearly_full {
        true => format!(
            "the state directory's disk is full: {taken}, and {left} of their reserve of {reserve} is left"
        ),
        false => format!(
            "{taken}; the disk has {free} free and {left} in reserve, and each user's share is {share}"
        ),
    }
}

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

/// `None` while every notice is sent.
pub fn describe_notices(status: &StatusReply) -> Option<String> {
    match (&*status.notify_error, status.notices_lost) {
        ("", 0) => None,
        ("", lost) => Some(format!(
            "{lost} records got no notice: the program rejected them, or they were removed first"
        )),
        (why, _) => Some(format!("notices are held up: {}", sanitized(why))),
    }
}

pub fn describe_users_over_budget(status: &StatusReply) -> Option<String> {
    let users = sanitized(status.users_over_budget.join(", "));
    (!users.is_empty()).then(|| format!("slowed or refused for flooding the audit log: {users}"))
}

fn print_summary(status: &StatusReply, offline: &[OfflineAccount]) {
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
    if status.people > 0 {
        outln!("people.yaml lists {} people", status.people);
    }
    if !status.people_error.is_empty() {
        outln!("the previous people are in force: {}", sanitized(&status.people_error));
    }
    describe_notices(status).iter().for_each(|trouble| outln!("{trouble}"));
    if !status.servers_error.is_empty() {
        outln!("the previous servers and keys are in force: {}", sanitized(&status.servers_error));
    }
    if !status.open_gate_services.is_empty() {
        let fault = gate::describe_open_services(&status.open_gate_services);
        outln!("{}; run `sessionctl gate on`", sanitized(fault));
    }
    offline.iter().for_each(|one| outln!("{}", network::inspect::describe(one)));
    outln!("{}", describe_storage(status));
    let storage = status.storage.clone().unwrap_or_default();
    if !storage.users.is_empty() {
        let user =
            |one: &UserStorage| format!("{} {}", sanitized(&one.user), BinaryBytes(one.bytes));
        outln!("most is stored by: {}", Vec::from_iter(storage.users.iter().map(user)).join(", "));
    }
    if !storage.error.is_empty() {
        outln!("{}", sanitized(&storage.error));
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
    crate::output::print_table(["SOURCE", "DECISION", "COUNT"], counts);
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
        crate::output::print_table(
            ["SERVER", "STATE", "REQUESTS", "FAILURES", "LATENCY", "LAST ERROR"],
            status.servers.iter().map(row),
        );
    }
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

fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}

fn metrics(status: &StatusReply, offline: &[OfflineAccount]) -> prometheus::Result<String> {
    let registry = Registry::new();
    let labelled = |name: &str, help: &str, labels: &[(&str, &str)], value: f64| {
        let options = Opts::new(name, help).namespace("session_authd");
        let options = labels.iter().fold(options, |all, (key, text)| all.const_label(*key, *text));
        registry.register(match name.ends_with("_total") {
            true => Box::new(Counter::with_opts(options).inspect(|new| new.inc_by(value))?),
            false => Box::new(Gauge::with_opts(options).inspect(|new| new.set(value))?),
        })
    };
    let add = |name, help, value: u64| labelled(name, help, &[], value as f64);
    let flag = |name, help, is_set: bool| add(name, help, is_set.into());
    add("uptime_seconds", "Time since the daemon started.", status.uptime_seconds)?;
    add("logins", "Logins that are connected to the daemon.", status.logins)?;
    add("rules", "Local rules in force.", status.rules)?;
    flag("rules_stale", "1 if the rule file on disk is broken.", !status.rules_error.is_empty())?;
    add("people", "People whom people.yaml lists.", status.people)?;
    flag("people_stale", "1 if people.yaml on disk is broken.", !status.people_error.is_empty())?;
    flag("notify_failing", "1 if notices are held up.", !status.notify_error.is_empty())?;
    add("notices_lost_total", "Records that got no notice.", status.notices_lost)?;
    let open = status.open_gate_services.len() as u64;
    add("gate_open_services", "PAM services that let a user past the gate.", open)?;
    let is_stale = !status.servers_error.is_empty();
    flag("servers_stale", "1 if the configuration or a key on disk is broken.", is_stale)?;
    let help = "Accounting records that the servers refused, kept on disk.";
    add("records_set_aside_total", help, status.records_set_aside)?;
    flag("audit_failing", "1 if the audit log cannot be written.", !status.audit_error.is_empty())?;
    let is_full = status.disk_is_nearly_full;
    flag("disk_nearly_full", "1 if the disk is so full that the reserve is in use.", is_full)?;
    let storage = status.storage.clone().unwrap_or_default();
    add("stored_bytes", "What the log and the recordings take.", storage.stored_bytes)?;
    add("share_bytes", "What each user may store at present.", storage.share_bytes)?;
    let largest = storage.users.first().map_or(0, |user| user.bytes);
    add("largest_user_bytes", "What the user who stores most has stored.", largest)?;
    add("reserve_left_bytes", "What is left for a full disk.", storage.reserve_left_bytes)?;
    add("records_in_memory", "Audit records that wait for the disk.", status.records_in_memory)?;
    let users = status.users_over_budget.len() as u64;
    add("users_over_budget", "Users who are slowed or refused for flooding the log.", users)?;
    if let Some(archive) = &status.archive {
        let ArchiveStatus { lag_seconds, error, lost_records, lost_recording_bytes } = archive;
        add("archive_lag_seconds", "Time since everything had last been shipped.", *lag_seconds)?;
        flag("archive_failing", "1 if the last attempt to ship failed.", !error.is_empty())?;
        let help = "Records that were gone before they were shipped.";
        add("archive_lost_records_total", help, *lost_records)?;
        let help = "Bytes of recordings that were gone before they were shipped.";
        add("archive_lost_recording_bytes_total", help, *lost_recording_bytes)?;
    }
    add("spool_records", "Accounting records that wait for a server.", status.spool_records)?;
    add("spool_bytes", "The size of the accounting records that wait.", status.spool_bytes)?;
    add("records_lost_total", "Audit and accounting records dropped.", status.records_lost)?;
    for one in &status.decisions {
        let labels = [("source", &*one.source), ("decision", &one.decision)];
        labelled("decisions_total", "Recorded decisions.", &labels, one.count as f64)?;
    }
    for one in offline {
        let add = |name, help, value| labelled(name, help, &[("account", &one.account)], value);
        add("network_boundary", "1 if `network = false` is in force.", one.in_force.into())?;
        add("network_refused_packets_total", "Packets refused.", one.refused_packets as f64)?;
    }
    for server in merged_by_address(&status.servers) {
        let add = |name, help, value| labelled(name, help, &[("server", &server.address)], value);
        add("server_up", "1 unless the server is taken for dead.", server.up.into())?;
        add("server_requests_total", "Requests sent.", server.requests as f64)?;
        add("server_failures_total", "Requests that failed.", server.failures as f64)?;
        add("server_latency_seconds", "The last round trip.", seconds(server.last_latency_micros))?;
    }
    TextEncoder.encode_to_string(&[registry.gather(), vec![latency_histogram(status)]].concat())
}

/// The library's own histogram takes single observations, but the daemon has counted them already.
fn latency_histogram(status: &StatusReply) -> proto::MetricFamily {
    let (mut family, mut metric, mut histogram) =
        (proto::MetricFamily::default(), proto::Metric::default(), proto::Histogram::default());
    let buckets = status.latency.iter().map(|counted| {
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(seconds(counted.at_most_micros));
        bucket.set_cumulative_count(counted.count);
        bucket
    });
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(status.latency_count);
    histogram.set_sample_sum(seconds(status.latency_sum_micros));
    metric.set_histogram(histogram);
    family.set_name("session_authd_decision_seconds".into());
    family.set_help("Time to decide.".into());
    family.set_field_type(proto::MetricType::HISTOGRAM);
    family.set_metric(vec![metric]);
    family
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_stays_text_and_a_counter_has_its_type() {
        let server = ServerHealth { address: "a\"}\\\n".into(), requests: 7, ..Default::default() };
        let text =
            metrics(&StatusReply { servers: vec![server], ..Default::default() }, &[]).unwrap();
        let name = "session_authd_server_requests_total";
        let label = r#"{server="a\"}\\\n"}"#;
        assert!(text.contains(&format!("# TYPE {name} counter\n{name}{label} 7\n")), "{text}");
    }
}
