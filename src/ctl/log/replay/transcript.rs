//! Converts a recording to lines of text, which include what was later cleared or scrolled away.

pub use super::line::{LineKind, TranscriptLine};

use super::{line::MAX_LINE_BYTES, sanitize::Decoder, screen::Screen, source::annotation};
use base::text::sanitized;
use rpc::recording::{Frame, RecordedStream};

pub struct Transcript {
    decoder: Decoder,
    screen: Screen,
    /// The time of the latest frame.
    now: i64,
    /// The unfinished lines of the streams other than the screen.
    partial: [(RecordedStream, Vec<u8>); 4],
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
        Self {
            decoder: Decoder::default(),
            screen: Screen::new(),
            now: 0,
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
        screen.wait_until(time);
        self.now = time;
        match frame {
            Frame::Data(RecordedStream::Screen, bytes) => {
                self.decoder.feed(bytes, |function| screen.execute(time, function))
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
                            screen.lines.push(stream_line(time, *stream, &std::mem::take(line)));
                        }
                    }
                }
            }
            Frame::Size { columns, rows } => {
                let (columns, rows) = usable_size(*columns, *rows);
                screen.resize(columns, rows);
            }
            Frame::Hidden { bytes: 0 } => {
                screen.lines.push(stream_line(time, RecordedStream::Keys, b"[not stored]"))
            }
            other => screen.lines.extend(annotation(other).map(|text| TranscriptLine {
                time,
                text,
                kind: LineKind::Annotation,
            })),
        }
        std::mem::take(&mut screen.lines)
    }

    /// Returns the lines that were never completed.
    pub fn finish(mut self) -> Vec<TranscriptLine> {
        self.screen.emit_all();
        for (stream, line) in self.partial.iter().filter(|(_, line)| !line.is_empty()) {
            self.screen.lines.push(stream_line(self.now, *stream, line));
        }
        self.screen.lines
    }
}

fn stream_line(time: i64, stream: RecordedStream, line: &[u8]) -> TranscriptLine {
    let kind = match stream {
        RecordedStream::Keys => LineKind::Keys,
        RecordedStream::Stdin => LineKind::Input,
        _ => LineKind::Output,
    };
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    let text = line.split(|byte| *byte == b'\t').map(sanitized).collect::<Vec<_>>().join("\t");
    TranscriptLine { time, text, kind }
}

#[cfg(test)]
mod tests {
    use super::{
        super::screen::{LONG_PAUSE_MICROS, SHORT_PAUSE_MICROS},
        *,
    };
    use testing::for_seeds;

    /// Plays each part after its pause, on a screen of 10 columns and 3 rows.
    fn played<B: AsRef<[u8]>>(parts: impl IntoIterator<Item = (i64, B)>) -> Vec<String> {
        let (mut transcript, mut time) = (Transcript::new(), 0);
        let mut lines = transcript.feed(0, &Frame::Size { columns: 10, rows: 3 });
        for (pause, part) in parts {
            time += pause;
            let frame = Frame::Data(RecordedStream::Screen, part.as_ref().into());
            lines.extend(transcript.feed(time, &frame));
        }
        lines.into_iter().chain(transcript.finish()).map(|line| line.text).collect()
    }

    fn lines(screen: &str) -> Vec<String> {
        played([(0, screen)])
    }

    #[test]
    fn a_line_that_the_cursor_passes_again_appears_once() {
        assert_eq!(lines("one\r\ntwo\x1b[A\r\n\r\n"), ["one", "two"]);
        assert_eq!(lines("one\r\ntwo\x1b[A\rone\r\n\r\n"), ["one", "two"]);
        assert_eq!(lines(&"y\r\n".repeat(9)), ["y"; 9]);
        assert_eq!(lines(&format!("\x1b[?1049h{}", "y\r\n".repeat(9))), ["y"; 9]);
    }

    #[test]
    fn typing_gives_one_line_and_what_was_deleted_gives_another() {
        for pause in [SHORT_PAUSE_MICROS, LONG_PAUSE_MICROS] {
            let typed = |keys: &str| played(keys.split('|').map(|key| (pause, key.to_owned())));
            assert_eq!(typed("$ |l|s|\r\n"), ["$ ls"]);
            assert_eq!(typed("$ |r|m|\x08\x1b[K|\x08\x1b[K|l|s|\r\n"), ["$ rm", "$ ls"]);
        }
        let counter = (10..100).map(|count| (SHORT_PAUSE_MICROS, format!("\rdone {count}%")));
        assert_eq!(played(counter), ["done 99%"]);
    }

    #[test]
    fn bytes_that_are_not_utf_8_stay_distinct_and_take_one_cell() {
        assert_eq!(played([(0, b"\xe9x\r\n\xe8x\x08y\r\n")]), [r"\xe9x", r"\xe8y"]);
    }

    #[test]
    fn text_that_stood_on_the_screen_when_output_paused_is_in_the_transcript() {
        let controls = "\r|\n|\r\n|\x08|\t|\x1bM|\x1b7|\x1b8|\x1bc|\x1b[A|\x1b[B|\x1b[2C|\x1b[H|\x1b[2;4H|\
            \x1b[3H|\x1b[K|\x1b[1K|\x1b[J|\x1b[1J|\x1b[2J|\x1b[L|\x1b[M|\x1b[P|\x1b[@|\x1b[2X|\x1b[S|\x1b[T|\
            \x1b[1;2r|\x1b[2;3r|\x1b[r|\x1b[?1049h|\x1b[?1049l|\x1b[?7l|\x1b[?7h|\x1b[4h|\x1b[4l";
        let controls = Vec::from_iter(controls.split('|'));
        for_seeds(|rng| {
            let mut terminal = avt::Terminal::new(10, 3).unwrap();
            let (mut parts, mut stood) = (Vec::new(), Vec::new());
            for _ in 0..40 {
                let pause = [0, 0, SHORT_PAUSE_MICROS, LONG_PAUSE_MICROS][rng.usize(..4)];
                if pause == LONG_PAUSE_MICROS {
                    stood.extend(terminal.screen().visible_rows().map(avt::Row::text));
                }
                let length = if rng.bool() { 1 } else { rng.usize(1..14) };
                let part = match rng.bool() {
                    true => controls[rng.usize(..controls.len())].into(),
                    false => String::from_iter((0..length).map(|_| rng.char('a'..='f'))),
                };
                terminal.feed(part.as_str());
                parts.push((pause, part));
            }
            stood.extend(terminal.screen().visible_rows().map(avt::Row::text));
            let lines = played(parts.clone());
            for row in stood.iter().map(|row| row.trim()).filter(|row| !row.is_empty()) {
                assert!(lines.iter().any(|line| line.contains(row)), "{row:?} {parts:?} {lines:?}");
            }
        });
    }

    #[test]
    fn a_line_is_what_stood_on_the_screen() {
        assert_eq!(
            lines("$ lx\x08\x1b[Ks\r\n\r\n\x1b[31mred\x1b[m\r\n$ "),
            ["$ ls", "", "red", "$"]
        );
        assert_eq!(lines("gone\x1b[H\x1b[2Jnext\r\n"), ["gone", "next"]);
        assert_eq!(lines("\x1b[?1049ha\x1b[2;1Hb\r\n\x1b[?1049lafter\r\n"), ["b", "a", "after"]);
        assert_eq!(lines("\x1b[?1049htop\x1b[3H:wq\r\n\x1b[?1049l"), ["top", ":wq"]);
        let long = "0123456789x".repeat(9);
        assert_eq!(
            lines(&format!("a\r\n{long}\r\nb\r\nc\r\nd\r\ne")),
            ["a", &long, "b", "c", "d", "e"]
        );
    }
}
