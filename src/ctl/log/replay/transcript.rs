//! Converts a recording to lines of text. A terminal emulator plays it, and each line is emitted
//! when the cursor leaves it, so that text which is later cleared or scrolled away is kept.

use super::{sanitize::Decoder, source::annotation};
use crate::{
    base::text::sanitized,
    record::recording::{Frame, RecordedStream},
};
use avt::{
    Observation, Observer, Row, ScreenKind, Terminal,
    ansi::{DecMode, EdScope, Function},
};
use std::collections::HashSet;

/// A longer line is split.
const MAX_LINE_BYTES: usize = 64 << 10;
/// A full-screen program's display is emitted once it has been unchanged for this long.
const PAUSE_MICROS: i64 = 1_000_000;
/// A line that is completed within this time counts as program output, and not as typed.
const BURST_MICROS: i64 = 2000;

pub struct TranscriptLine {
    pub time: i64,
    pub text: String,
    pub kind: LineKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum LineKind {
    Output,
    /// The line grew gradually from `since` on, as a prompt does while the user types.
    Typed {
        since: i64,
    },
    /// The line came from a standard input that is not a terminal, and so was not echoed.
    Input,
    Keys,
    Annotation,
}

pub struct Transcript {
    decoder: Decoder,
    screen: Screen,
    /// The unfinished lines of the streams other than the screen.
    partial: [(RecordedStream, Vec<u8>); 4],
}

struct Screen {
    terminal: Terminal,
    now: i64,
    /// When the cursor's line was first written to, or `None` if it has been emitted since.
    first_written: Option<i64>,
    /// Whether the alternate screen has changed since its rows, `emitted_rows`, were last emitted.
    is_redrawn: bool,
    emitted_rows: HashSet<String>,
    scrolled: ScrolledOff,
    lines: Vec<TranscriptLine>,
}

/// The start of a wrapped line that no longer fits the screen.
#[derive(Default)]
struct ScrolledOff(String);

impl Observer for &mut ScrolledOff {
    type Output = ();

    fn evicted(&mut self, _: &mut Observation<'_>, row: &Row) {
        if row.wraps_to_next() {
            self.0.extend(row.chars());
        } else {
            self.0.clear();
        }
    }

    fn end(&mut self, _: &mut Observation<'_>) {}
}

/// Clamps a terminal size, since a client may report any size, or zero.
pub fn usable_size(columns: u16, rows: u16) -> (usize, usize) {
    let usable = |cells: u16, usual, most| {
        if cells == 0 { usual } else { usize::from(cells).clamp(2, most) }
    };
    (usable(columns, 80, 1000), usable(rows, 24, 500))
}

impl Transcript {
    pub fn new() -> Self {
        let (first_written, is_redrawn, emitted_rows, scrolled, lines) = Default::default();
        let terminal = Terminal::new(80, 24).expect("neither is zero");
        Self {
            decoder: Decoder::default(),
            screen: Screen {
                terminal,
                now: 0,
                first_written,
                is_redrawn,
                emitted_rows,
                scrolled,
                lines,
            },
            partial: [
                RecordedStream::Keys,
                RecordedStream::Stdin,
                RecordedStream::Stdout,
                RecordedStream::Stderr,
            ]
            .map(|stream| (stream, Vec::new())),
        }
    }

    /// Plays one frame, and returns the lines that it completes.
    pub fn feed(&mut self, time: i64, frame: &Frame) -> Vec<TranscriptLine> {
        let screen = &mut self.screen;
        if time.saturating_sub(screen.now) >= PAUSE_MICROS {
            screen.emit_display();
        }
        screen.now = time;
        match frame {
            Frame::Data(RecordedStream::Screen, bytes) => {
                self.decoder.feed(bytes, |function| screen.execute(function))
            }
            Frame::Data(stream, bytes) => {
                for (_, line) in self.partial.iter_mut().filter(|(listed, _)| listed == stream) {
                    let is_end = |byte: &u8| {
                        *byte == b'\n' || (*stream == RecordedStream::Keys && *byte == b'\r')
                    };
                    for part in bytes.split_inclusive(is_end) {
                        let is_whole = part.last().is_some_and(is_end);
                        line.extend(&part[..part.len() - usize::from(is_whole)]);
                        if is_whole || line.len() >= MAX_LINE_BYTES {
                            screen.emit_bytes(*stream, &std::mem::take(line));
                        }
                    }
                }
            }
            Frame::Size { columns, rows } => {
                let (columns, rows) = usable_size(*columns, *rows);
                screen.terminal.resize_with(columns, rows, &mut screen.scrolled);
            }
            Frame::Hidden { bytes: 0 } => screen.emit("[not stored]", LineKind::Keys),
            other => {
                if let Some(text) = annotation(other) {
                    screen.emit(&text, LineKind::Annotation);
                }
            }
        }
        std::mem::take(&mut screen.lines)
    }

    /// Returns the lines that were never completed.
    pub fn finish(mut self) -> Vec<TranscriptLine> {
        self.screen.emit_display();
        self.screen.emit_line();
        for (stream, line) in self.partial.iter().filter(|(_, line)| !line.is_empty()) {
            self.screen.emit_bytes(*stream, line);
        }
        self.screen.lines
    }
}

impl Screen {
    fn is_alternate(&self) -> bool {
        self.terminal.active_screen_kind() == ScreenKind::Alternate
    }

    fn execute(&mut self, function: Function) {
        use Function::*;
        let is_screen = |mode: &DecMode| {
            matches!(mode, DecMode::AltScreenBuffer | DecMode::SaveCursorAltScreenBuffer)
        };
        let wipes = match &function {
            Ris | Ed(EdScope::All) => true,
            Decset(modes) | Decrst(modes) => modes.as_slice().iter().any(is_screen),
            _ => false,
        };
        match &function {
            _ if wipes => {
                self.emit_display();
                self.emit_line();
                self.emitted_rows.clear();
                self.scrolled.0.clear();
            }
            Print(_) | Rep(_) => {
                self.first_written.get_or_insert(self.now);
                self.is_redrawn = self.is_alternate();
            }
            Lf | Nel
                if self.first_written.is_none()
                    && !self.is_alternate()
                    && self.line().is_empty() =>
            {
                self.emit("", LineKind::Output)
            }
            Lf | Nel => self.emit_line(),
            // Moving up does not end a line, since a line editor does that within a wrapped line.
            Cup(..) | Vpa(_) | Vpr(_) | Cud(_) | Cnl(_) if !self.is_alternate() => self.emit_line(),
            _ => {}
        }
        self.terminal.execute_with(function, &mut self.scrolled);
        if self.scrolled.0.len() >= MAX_LINE_BYTES {
            let start = std::mem::take(&mut self.scrolled.0);
            self.emit(&start, LineKind::Output);
        }
    }

    /// The cursor's line, with all the rows that it wraps over.
    fn line(&self) -> String {
        let row = self.terminal.cursor().row as isize;
        let Some(line) = self.terminal.screen().line_at(row) else { return String::new() };
        let mut text = String::new();
        if line.row_range().start <= 0 && !self.is_alternate() {
            text.clone_from(&self.scrolled.0);
        }
        text.extend(line.rows().flat_map(Row::chars));
        text.trim_end().into()
    }

    fn emit_line(&mut self) {
        let Some(since) = self.first_written.take() else { return };
        let text = self.line();
        let is_typed = self.now.saturating_sub(since) > BURST_MICROS && !self.is_alternate();
        self.emit(&text, if is_typed { LineKind::Typed { since } } else { LineKind::Output });
        if self.is_alternate() {
            if self.emitted_rows.len() > 10_000 {
                self.emitted_rows.clear();
            }
            self.emitted_rows.insert(text);
        }
    }

    /// Emits the rows of a full-screen program that are new since the last call.
    fn emit_display(&mut self) {
        if !std::mem::take(&mut self.is_redrawn) {
            return;
        }
        let rows = self.terminal.screen().visible_rows();
        let rows: Vec<String> = rows.map(|row| row.text().trim_end().into()).collect();
        for row in &rows {
            if !row.is_empty() && !self.emitted_rows.contains(row) {
                self.emit(row, LineKind::Output);
            }
        }
        (self.emitted_rows, self.first_written) = (rows.into_iter().collect(), None);
    }

    fn emit_bytes(&mut self, stream: RecordedStream, line: &[u8]) {
        let kind = match stream {
            RecordedStream::Keys => LineKind::Keys,
            RecordedStream::Stdin => LineKind::Input,
            _ => LineKind::Output,
        };
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        let text = line.split(|byte| *byte == b'\t').map(sanitized).collect::<Vec<_>>().join("\t");
        self.lines.push(TranscriptLine { time: self.now, text, kind });
    }

    fn emit(&mut self, text: &str, kind: LineKind) {
        self.lines.push(TranscriptLine { time: self.now, text: sanitized(text), kind });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(screen: &str) -> Vec<String> {
        let mut transcript = Transcript::new();
        let mut lines = transcript.feed(0, &Frame::Size { columns: 10, rows: 3 });
        lines.extend(
            transcript.feed(0, &Frame::Data(RecordedStream::Screen, screen.as_bytes().into())),
        );
        lines.into_iter().chain(transcript.finish()).map(|line| line.text).collect()
    }

    #[test]
    fn a_line_is_what_stood_on_the_screen() {
        assert_eq!(
            lines("$ lx\x08\x1b[Ks\r\n\r\n\x1b[31mred\x1b[m\r\n$ "),
            ["$ ls", "", "red", "$"]
        );
        assert_eq!(lines("gone\x1b[H\x1b[2Jnext\r\n"), ["gone", "next"]);
        assert_eq!(lines("\x1b[?1049ha\x1b[2;1Hb\r\n\x1b[?1049lafter\r\n"), ["b", "a", "after"]);
        let long = "0123456789x".repeat(9);
        assert_eq!(
            lines(&format!("a\r\n{long}\r\nb\r\nc\r\nd\r\ne")),
            ["a", &long, "b", "c", "d", "e"]
        );
    }
}
