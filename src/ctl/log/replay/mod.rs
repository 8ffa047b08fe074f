//! `sessionctl replay`: a recording on the auditor's terminal, as text, or for asciinema.

mod commands;
mod line;
pub mod sanitize;
mod screen;
pub mod source;
pub mod transcript;

use super::{evidence::EvidenceOptions, show};
use crate::{
    files::Files,
    operator_record,
    output::{print, print_json},
};
use base::{
    error::{Context, Result},
    text::sanitized,
};
use commands::Command;
use nix::{
    poll::PollFlags,
    sys::{signal::Signal, signalfd::SignalFd},
};
use record::{Record, mask::Masker, to_json_line};
use rpc::recording::{Frame, RecordedStream};
use sanitize::{Painter, Utf8Decoder, as_latin_1, with_escaped_bytes};
use serde_json::json;
use source::{RecordingSource, annotation};
use std::{
    borrow::Borrow,
    io::{IsTerminal, Write},
    time::{Duration, Instant},
};
use sys::{descriptor::ready, window};
use transcript::{LineKind, Transcript, TranscriptLine, usable_size};

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// How long `--follow` waits after logout. A supervisor uploads the end of a recording after it has
/// removed the login from the registry.
const FINAL_UPLOAD_WAIT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct ReplayOptions {
    id: String,
    #[command(flatten)]
    evidence: EvidenceOptions,
    /// Play so many times as fast
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = positive, conflicts_with = "text")]
    speed: f64,
    /// Shorten each pause to this [default: 2 when playing]
    #[arg(long, value_name = "SECONDS", value_parser = positive, conflicts_with = "text")]
    idle_limit: Option<f64>,
    /// Start at the command with this number, as --commands lists them
    #[arg(long, value_name = "SEQ")]
    from: Option<u64>,
    /// Catch up at once, and then watch the login until it ends
    #[arg(short, long, conflicts_with_all = ["cast", "archive"])]
    follow: bool,
    /// Print lines of text, for grep
    #[arg(long, group = "form")]
    text: bool,
    /// With --text, also print the keys that `recording = "all"` has kept
    #[arg(long, requires = "text")]
    keys: bool,
    /// Print asciicast v2, with a marker for each command
    #[arg(long, group = "form")]
    cast: bool,
    /// List the commands and their numbers
    #[arg(long, group = "form", conflicts_with_all = ["from", "follow"])]
    commands: bool,
}

fn positive(text: &str) -> Result<f64> {
    match text.parse() {
        Ok(number) if (0.001..=1e6).contains(&number) => Ok(number),
        _ => bail!("write a number from 0.001 to 1000000"),
    }
}

pub fn run(options: &ReplayOptions, files: &Files, json: bool) -> Result<()> {
    let id = &options.id;
    let evidence = options.evidence.open(files)?;
    let (log, source) = source::find(&evidence, id, i64::MIN..i64::MAX)?;
    let Some(mut source) = source else {
        evidence.finish()?;
        // A host without a log has no recording either.
        let records = log.records_as_logged().into_iter().flatten();
        if let Some(why) = why_missing(records) {
            bail!("the recording of session {id} is missing: {}", sanitized(why));
        }
        bail!(
            "there is no recording of session {id}; `sessionctl log --event session_start` shows which have one"
        )
    };
    if json && !options.commands {
        bail!("--json goes with --commands only; --cast prints the recording as JSON");
    }
    let mut start = source.reader.began_micros;
    if let Some(seq) = options.from {
        let mut commands = commands::read(&log, |_| String::new())?;
        let found = commands.find(|command| command.seq == seq).and_then(|command| command.micros);
        start = found
            .ok_or_else(|| error!("session {id} has no command {seq}; --commands lists them"))?;
    }
    if options.commands && json {
        let as_json = |record: &Record| String::from_utf8_lossy(&to_json_line(record)).into();
        list_as_json(commands::read(&log, as_json)?);
        return evidence.finish();
    }
    if options.commands {
        list(commands::read(&log, show::describe)?, start);
        return evidence.finish();
    }
    if !evidence.is_archive() {
        operator_record::record_reading(files, "replay", std::slice::from_ref(id));
    }
    if options.text {
        print_text(options, &mut source, start, &Masker(files.authd()?.secrets))?;
    } else if options.cast {
        let commands = commands::read(&log, show::describe)?;
        print_cast(options, &mut source, start, commands)?;
    } else if play(options, &mut source, start)? == Ending::Interrupted {
        return Ok(());
    }
    if !source.is_complete && !source.is_live() {
        tracing::warn!("the recording stops before the login's end");
    }
    evidence.finish()
}

/// For a login that has no recording, says what the log knows of it. `None` if it never had one.
pub fn why_missing(records: impl IntoIterator<Item = impl Borrow<Record>>) -> Option<String> {
    let mut why = None;
    for record in records {
        let record = record.borrow();
        match show::text(&record.event) {
            "session_start"
                if record.recording.is_some() && record.outcome.as_deref() != Some("prevented") =>
            {
                why.get_or_insert("the login was recorded, and the log shows no removal".into());
            }
            "recording_gap" | "recording_removed" => why = Some(show::subject(record)),
            _ => {}
        }
    }
    why
}

/// The columns have fixed widths, since each row is printed before the next is known.
fn list(commands: impl Iterator<Item = Command>, began: i64) {
    outln!("{:6}  {:9}  COMMAND", "SEQ", "AT");
    for Command { seq, micros, text } in commands {
        let seconds = micros.unwrap_or(began).saturating_sub(began) as f64 / 1e6;
        outln!("{seq:<6}  {:9}  {text}", format!("{seconds:.1} s"));
    }
}

fn list_as_json(commands: impl Iterator<Item = Command>) {
    print(b"[");
    for (position, command) in commands.enumerate() {
        print(if position == 0 { b"" } else { b"," });
        print(command.text.trim_end().as_bytes());
    }
    print(b"]\n");
}

#[derive(PartialEq)]
enum Ending {
    Reached,
    Interrupted,
}

/// Hands each frame to `on_frame`, and `None` whenever `--follow` has to wait for more.
fn each_frame(
    source: &mut RecordingSource,
    options: &ReplayOptions,
    mut on_frame: impl FnMut(Option<(i64, &Frame)>) -> Option<Ending>,
) -> Result<Ending> {
    let mut last_seen = Instant::now();
    loop {
        let next = source.next_frame()?;
        if next.is_none() {
            if !options.follow || source.is_complete {
                return Ok(Ending::Reached);
            }
            if source.is_live() {
                last_seen = Instant::now();
            } else if last_seen.elapsed() > FINAL_UPLOAD_WAIT {
                return Ok(Ending::Reached);
            }
        }
        if let Some(ending) = on_frame(next.as_ref().map(|(time, frame)| (*time, frame))) {
            return Ok(ending);
        }
    }
}

/// Formats a line for `--text` and the report, with its secrets masked.
pub fn masked(line: &TranscriptLine, masker: &Masker) -> String {
    let text = String::from_utf8_lossy(&masker.line(line.text.as_bytes())).into_owned();
    if matches!(line.kind, LineKind::Input | LineKind::Keys) { format!("< {text}") } else { text }
}

fn print_text(
    options: &ReplayOptions,
    source: &mut RecordingSource,
    start: i64,
    masker: &Masker,
) -> Result<()> {
    let mut transcript = Transcript::new();
    let show = |lines: Vec<TranscriptLine>| {
        let is_wanted = |line: &&TranscriptLine| {
            line.time >= start && (options.keys || line.kind != LineKind::Keys)
        };
        print(
            String::from_iter(
                lines.iter().filter(is_wanted).map(|line| masked(line, masker) + "\n"),
            )
            .as_bytes(),
        );
    };
    each_frame(source, options, |next| {
        match next {
            Some((time, frame)) => show(transcript.feed(time, frame)),
            None => std::thread::sleep(CHECK_INTERVAL),
        }
        None
    })?;
    show(transcript.finish());
    Ok(())
}

/// Renders frames for a terminal. Each stream has its own decoder, so that an unfinished sequence
/// in one stream cannot swallow the bytes of another.
#[derive(Default)]
struct Canvas {
    screen: Painter,
    streams: [Utf8Decoder; 3],
}

impl Canvas {
    fn draw(&mut self, frame: &Frame) -> String {
        // Streams that never went to a terminal are shown as text, with control characters escaped.
        let mut as_text = |stream: usize, bytes| {
            let text = self.streams[stream].decode(bytes).replace("\r\n", "\n");
            let line = |line: &str| {
                line.split('\t').map(with_escaped_bytes).collect::<Vec<_>>().join("\t")
            };
            text.split('\n').map(line).collect::<Vec<_>>().join("\r\n")
        };
        match frame {
            Frame::Data(RecordedStream::Screen, bytes) => self.screen.paint(bytes),
            Frame::Data(RecordedStream::Stdin, bytes) => {
                format!("\x1b[1m{}\x1b[0m", as_text(0, bytes))
            }
            Frame::Data(RecordedStream::Stdout, bytes) => as_text(1, bytes),
            Frame::Data(RecordedStream::Stderr, bytes) => as_text(2, bytes),
            other => annotation(other)
                .map(|text| format!("\r\n\x1b[7m{text}\x1b[0m\r\n"))
                .unwrap_or_default(),
        }
    }
}

/// The playback position in seconds. Frames from before the starting point are at zero.
struct Clock {
    latest: i64,
    seconds: f64,
    speed: f64,
    idle_limit: f64,
}

impl Clock {
    fn new(options: &ReplayOptions, start: i64, usual_limit: f64) -> Self {
        let idle_limit = options.idle_limit.unwrap_or(usual_limit);
        Self { latest: start, seconds: 0.0, speed: options.speed, idle_limit }
    }

    fn advance_to(&mut self, time: i64) -> f64 {
        let pause = time.saturating_sub(self.latest).max(0) as f64 / 1e6;
        self.latest = self.latest.max(time);
        self.seconds += (pause / self.speed).min(self.idle_limit);
        (self.seconds * 1e6).round() / 1e6
    }
}

fn play(options: &ReplayOptions, source: &mut RecordingSource, start: i64) -> Result<Ending> {
    // Block these signals, so that the terminal is restored before the program exits.
    let signals = Signal::SIGINT | Signal::SIGTERM | Signal::SIGQUIT;
    let interrupts =
        signals.thread_block().and_then(|()| SignalFd::new(&signals)).context("cannot play")?;
    let (mut canvas, mut clock, began) =
        (Canvas::default(), Clock::new(options, start, 2.0), Instant::now());
    let mut largest = (0, 0);
    let ending = each_frame(source, options, |next| {
        let pause = match next {
            None => CHECK_INTERVAL,
            Some(_) if options.follow => Duration::ZERO,
            Some((time, _)) => {
                let due = Duration::try_from_secs_f64(clock.advance_to(time)).unwrap_or_default();
                due.saturating_sub(began.elapsed())
            }
        };
        if !ready(&interrupts, PollFlags::POLLIN, Some(pause)).is_empty() {
            return Some(Ending::Interrupted);
        }
        let (_, frame) = next?;
        if let Frame::Size { columns, rows } = frame {
            largest = (largest.0.max(*columns), largest.1.max(*rows));
        }
        print(canvas.draw(frame).as_bytes());
        let _ = std::io::stdout().flush();
        None
    });
    if std::io::stdout().is_terminal() {
        outln!("{}", canvas.screen.restore());
        let (columns, rows) = largest;
        if window::size(std::io::stdout())
            .is_ok_and(|ours| ours.ws_col < columns || ours.ws_row < rows)
        {
            tracing::warn!(
                "it was recorded on {columns} columns and {rows} rows, and this terminal is smaller"
            );
        }
    }
    ending
}

fn print_cast(
    options: &ReplayOptions,
    source: &mut RecordingSource,
    start: i64,
    commands: impl Iterator<Item = Command>,
) -> Result<()> {
    let (header, began) = (source.reader.header.clone(), source.reader.began_micros);
    let mut next = source.next_frame()?;
    let (mut width, mut height) = usable_size(0, 0);
    if let Some((_, Frame::Size { columns, rows })) = next {
        (width, height) = usable_size(columns, rows);
        next = source.next_frame()?;
    }
    let title = sanitized(format!("{}, session {}", header.user, header.session));
    print_json(
        &json!({"version": 2, "width": width, "height": height, "timestamp": began / 1_000_000, "title": title}),
    );
    let (mut canvas, mut keys) = (Canvas::default(), Utf8Decoder::default());
    let mut clock = Clock::new(options, start, f64::INFINITY);
    let mut markers = commands
        .filter_map(|command| Some((command.micros?, command.text)))
        .filter(|(time, _)| *time >= start)
        .peekable();
    loop {
        let now = next.as_ref().map_or(i64::MAX, |(time, _)| *time);
        while let Some((time, text)) = markers.next_if(|(time, _)| *time <= now) {
            let label = text.split_whitespace().collect::<Vec<_>>().join(" ");
            print_json(&(clock.advance_to(time), "m", label));
        }
        let Some((time, frame)) = next else { break };
        let (code, data) = match &frame {
            Frame::Data(RecordedStream::Keys, bytes) => {
                ("i", keys.decode(bytes).chars().map(as_latin_1).collect())
            }
            Frame::Size { columns, rows } => {
                let (columns, rows) = usable_size(*columns, *rows);
                ("r", format!("{columns}x{rows}"))
            }
            other => ("o", canvas.draw(other)),
        };
        if !data.is_empty() {
            print_json(&(clock.advance_to(time), code, data));
        }
        next = source.next_frame()?;
    }
    print_json(&(clock.advance_to(0), "o", canvas.screen.restore()));
    Ok(())
}

/// Fuzz target: treats `input` both as a stored recording and as raw screen output.
pub fn fuzz(input: &[u8]) {
    let mut frames = vec![(0, Frame::Data(RecordedStream::Screen, input.into()))];
    if let Ok(mut reader) = record::recording::RecordingReader::new(input) {
        frames.extend(std::iter::from_fn(|| reader.next_frame().ok()?));
    }
    let (mut canvas, mut transcript) = (Canvas::default(), Transcript::new());
    for (time, frame) in frames {
        assert!(sanitize::only_draws(&canvas.draw(&frame)));
        for line in transcript.feed(time, &frame) {
            assert!(!line.text.contains(|c: char| c != '\t' && c.is_control()));
        }
    }
}
