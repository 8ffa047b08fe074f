//! `sessionctl replay`: a recording on the auditor's terminal, as text, or for asciinema.

pub mod sanitize;
pub mod source;
pub mod transcript;

use super::show;
use crate::{
    base::{
        error::{Context, Result},
        text::sanitized,
    },
    ctl::{
        files::Files,
        output::{print, print_json, print_table},
    },
    record::{
        Record,
        mask::Masker,
        recording::{Frame, RecordedStream},
    },
    sys::{descriptor::ready, window},
};
use nix::{
    poll::PollFlags,
    sys::{signal::Signal, signalfd::SignalFd},
};
use sanitize::{Painter, Utf8Decoder};
use serde_json::json;
use source::{RecordingSource, annotation};
use std::{
    io::{IsTerminal, Write},
    time::{Duration, Instant},
};
use transcript::{LineKind, Transcript, TranscriptLine, usable_size};

const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// How long `--follow` waits after logout. A supervisor uploads the end of a recording after it has
/// removed the login from the registry.
const FINAL_UPLOAD_WAIT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct ReplayOptions {
    id: String,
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
    #[arg(short, long, conflicts_with = "cast")]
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
    let Some(mut source) = RecordingSource::open(id, files)? else {
        bail!(
            "there is no recording of session {id}; `sessionctl log --event session_start` shows which have one"
        )
    };
    if json && !options.commands {
        bail!("--json goes with --commands only; --cast prints the recording as JSON");
    }
    let mut commands = Vec::new();
    if options.cast || options.commands || options.from.is_some() {
        commands = RecordingSource::records(Some(&source), id, files)?;
        commands.retain(|record| record.event.as_deref() == Some("exec"));
    }
    let mut start = source.reader.began_micros;
    if let Some(seq) = options.from {
        let found = commands.iter().find(|record| record.seq == Some(seq)).and_then(Record::micros);
        start = found
            .ok_or_else(|| error!("session {id} has no command {seq}; --commands lists them"))?;
    }
    if options.commands {
        list(&commands, start, json);
        return Ok(());
    }
    if options.text {
        print_text(options, &mut source, start, &Masker(files.authd()?.secrets))?;
    } else if options.cast {
        print_cast(options, &mut source, start, commands)?;
    } else if play(options, &mut source, start)? == Ending::Interrupted {
        return Ok(());
    }
    if !source.is_complete && !source.is_live() {
        tracing::warn!("the recording stops before the login's end");
    }
    Ok(())
}

fn list(commands: &[Record], began: i64, json: bool) {
    if json {
        return print_json(&commands);
    }
    let row = |record: &Record| {
        let seconds = record.micros().unwrap_or(began).saturating_sub(began) as f64 / 1e6;
        [record.seq.unwrap_or(0).to_string(), format!("{seconds:.1} s"), show::describe(record)]
    };
    print_table(["SEQ", "AT", "COMMAND"], commands.iter().map(row));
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
            let line = |line: &str| line.split('\t').map(sanitized).collect::<Vec<_>>().join("\t");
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
    commands: Vec<Record>,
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
        .iter()
        .filter_map(|record| Some((record.micros()?, record)))
        .filter(|(time, _)| *time >= start)
        .peekable();
    loop {
        let now = next.as_ref().map_or(i64::MAX, |(time, _)| *time);
        while let Some((time, record)) = markers.next_if(|(time, _)| *time <= now) {
            let label = show::describe(record).split_whitespace().collect::<Vec<_>>().join(" ");
            print_json(&(clock.advance_to(time), "m", label));
        }
        let Some((time, frame)) = next else { break };
        let (code, data) = match &frame {
            Frame::Data(RecordedStream::Keys, bytes) => ("i", keys.decode(bytes)),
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
#[cfg(any(test, fuzzing))]
pub fn fuzz(input: &[u8]) {
    let mut frames = vec![(0, Frame::Data(RecordedStream::Screen, input.into()))];
    if let Ok(mut reader) = crate::record::recording::RecordingReader::new(input) {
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
