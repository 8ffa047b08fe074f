//! Copies the audit log to syslog or journald. A separate thread sends the lines, so that a slow
//! logger cannot delay a verdict.

use base::{logging::AUTHPRIV, text::truncated};
use record::{Record, to_json_line};
use std::{
    io,
    os::unix::net::UnixDatagram,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc::{SyncSender, sync_channel},
    },
};

const MAX_QUEUED: usize = 8192;
/// rsyslog's default limit is 8 KiB.
const MAX_LINE_BYTES: usize = 8000;

pub struct Syslog {
    lines: SyncSender<String>,
    missed: Arc<AtomicU64>,
}

impl Syslog {
    pub fn start(path: PathBuf) -> io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        let (lines, queued) = sync_channel::<String>(MAX_QUEUED);
        let missed = Arc::new(AtomicU64::new(0));
        let count = missed.clone();
        let head = format!("<{}>session-authd[{}]: ", AUTHPRIV + 6, std::process::id());
        let send = move |line: &[u8]| {
            socket.send_to(&[head.as_bytes(), line.trim_ascii_end()].concat(), &path).is_ok()
        };
        base::sync::spawn("syslog", move || {
            for line in queued {
                if !send(line.as_bytes()) {
                    count.fetch_add(1, Ordering::Relaxed);
                } else if let missed @ 1.. = count.load(Ordering::Relaxed)
                    && send(&to_json_line(&Record::lost("syslog", missed).stamped()))
                {
                    count.fetch_sub(missed, Ordering::Relaxed);
                }
            }
        })?;
        Ok(Self { lines, missed })
    }

    pub fn send(&self, line: &[u8]) {
        let line = String::from_utf8_lossy(line);
        let line = if line.len() > MAX_LINE_BYTES { shortened(&line) } else { line.into() };
        if self.lines.try_send(line).is_err() {
            self.missed.fetch_add(1, Ordering::Relaxed);
        }
    }
}

/// Truncates each long value rather than the line, so that the result is still JSON and long
/// arguments cannot push out the user, the command or the decision.
fn shortened(line: &str) -> String {
    let mut record: serde_json::Map<String, serde_json::Value> =
        serde_json::from_str(line).unwrap_or_default();
    for value in record.values_mut() {
        let text = value.as_str().map_or_else(|| value.to_string(), String::from);
        if text.len() > 500 {
            let start = truncated(&text, 500);
            *value = if value.is_array() { [start].into() } else { start.into() };
        }
    }
    record.insert("truncated".into(), true.into());
    String::from_utf8_lossy(&to_json_line(&record)).into()
}
