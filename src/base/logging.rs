//! Diagnostics: to standard error, or to syslog once there is no user to read them.

use std::{
    fmt::Debug,
    io::{self, Write},
    os::unix::net::UnixDatagram,
    sync::atomic::{AtomicBool, Ordering},
};
use tracing::{Event, Level, Metadata, Subscriber, field::Field, level_filters::LevelFilter, span};

pub const SYSLOG_SOCKET: &str = "/dev/log";
/// The syslog facility `authpriv`, shifted so that a priority can be added to it.
pub const AUTHPRIV: u8 = 10 << 3;

static TO_SYSLOG: AtomicBool = AtomicBool::new(false);

/// `verbosity` 0 shows warnings; 4 shows everything, from libraries too.
pub fn init(program: &'static str, verbosity: u8) {
    let level = [Level::WARN, Level::INFO, Level::DEBUG].get(usize::from(verbosity));
    let libraries = if verbosity > 3 { Level::DEBUG } else { Level::ERROR };
    let own = *level.unwrap_or(&Level::TRACE);
    let _ = tracing::subscriber::set_global_default(Logger { program, own, libraries });
}

pub fn divert_to_syslog() {
    TO_SYSLOG.store(true, Ordering::Relaxed);
}

/// Prints a line as `eprintln!` does, but does not panic if standard error is closed.
pub fn print_error(program: &str, message: impl std::fmt::Display) {
    let _ = io::stderr().write_all(format!("{program}: {message}\n").as_bytes());
}

/// Sends syslog a line, or drops it if syslog is missing or busy.
fn warn_in_syslog(program: &str, text: &str) {
    if let Ok(socket) = UnixDatagram::unbound()
        && socket.set_nonblocking(true).is_ok()
    {
        let line = format!("<{}>{program}: {}\n", AUTHPRIV + 4, super::text::sanitized(text));
        let _ = socket.send_to(line.as_bytes(), SYSLOG_SOCKET);
    }
}

/// Tells syslog that a user got through only as a rescue user. Sites alert on the start of this line,
/// so it is the same whichever program sends it.
pub fn report_rescue(user: &str, what: &str) {
    warn_in_syslog("session-wrapper", &format!("rescue user {user}: {what}"));
}

struct Logger {
    program: &'static str,
    /// The most detailed level that is shown, for our own crates and for all others.
    own: Level,
    libraries: Level,
}

impl Subscriber for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        let is_own = metadata.target().starts_with("session_wrapper_");
        metadata.is_event() && *metadata.level() <= if is_own { self.own } else { self.libraries }
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.own.max(self.libraries).into())
    }

    fn event(&self, event: &Event) {
        let mut parts = Vec::new();
        event.record(&mut |field: &Field, value: &dyn Debug| match field.name() {
            "message" => parts.push(format!("{value:?}")),
            name => parts.push(format!("{name}={value:?}")),
        });
        let label = if *event.metadata().level() == Level::WARN { "warning: " } else { "" };
        let text = format!("{label}{}", super::text::sanitized(parts.join(" ")));
        // A diagnostic that cannot be written is no reason to stop, nor to wait.
        if !TO_SYSLOG.load(Ordering::Relaxed) {
            print_error(self.program, text);
        } else {
            warn_in_syslog(self.program, &text);
        }
    }

    // Spans are never enabled.
    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
