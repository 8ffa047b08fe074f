//! Diagnostics: to standard error, or to syslog once there is no user to read them.

use std::{
    io::{self, Write},
    os::unix::net::UnixDatagram,
    sync::atomic::{AtomicBool, Ordering},
};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::{
    filter::Targets,
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    layer::SubscriberExt,
    registry::LookupSpan,
};

pub const SYSLOG_SOCKET: &str = "/dev/log";
/// Facility `authpriv`, as the multiple of eight that a priority is added to.
pub const AUTHPRIV: u8 = 10 << 3;

static TO_SYSLOG: AtomicBool = AtomicBool::new(false);

/// `verbosity` 0 shows warnings; 4 shows everything, from libraries too.
pub fn init(program: &'static str, verbosity: u8) {
    let level = [Level::WARN, Level::INFO, Level::DEBUG].get(usize::from(verbosity));
    let libraries = if verbosity > 3 { Level::DEBUG } else { Level::ERROR };
    let targets = Targets::new()
        .with_target(env!("CARGO_CRATE_NAME"), *level.unwrap_or(&Level::TRACE))
        .with_default(libraries);
    let lines =
        tracing_subscriber::fmt::layer().event_format(LineFormat(program)).with_writer(|| Sink);
    let _ = tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(targets).with(lines),
    );
}

pub fn divert_to_syslog() {
    TO_SYSLOG.store(true, Ordering::Relaxed);
}

/// Like `eprintln!`, which panics if standard error is closed.
pub fn print_error(program: &str, message: impl std::fmt::Display) {
    let _ = io::stderr().write_all(format!("{program}: {message}\n").as_bytes());
}

struct LineFormat(&'static str);

impl<S, N> FormatEvent<S, N> for LineFormat
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut to: Writer<'_>,
        event: &Event<'_>,
    ) -> std::fmt::Result {
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        let label = if *event.metadata().level() == Level::WARN { "warning: " } else { "" };
        writeln!(to, "{}: {label}{}", self.0, crate::base::text::sanitized(text))
    }
}

struct Sink;

impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // A diagnostic that cannot be written is no reason to stop, nor to wait.
        if !TO_SYSLOG.load(Ordering::Relaxed) {
            let _ = io::stderr().write_all(line);
        } else if let Ok(socket) =
            UnixDatagram::unbound().and_then(|new| new.set_nonblocking(true).map(|()| new))
        {
            let _ = socket
                .send_to(&[format!("<{}>", AUTHPRIV + 4).as_bytes(), line].concat(), SYSLOG_SOCKET);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
