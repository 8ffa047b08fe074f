//! Plays a terminal's output in an emulator, and emits the lines of text that it showed.
//!
//! A line is emitted when the cursor leaves it. The whole screen is also examined whenever the output
//! pauses and before it is cleared, which finds what a full-screen program or a line editor drew.

use super::{
    line::{LineKind, MAX_LINE_BYTES, TranscriptLine},
    sanitize::with_escaped_bytes,
};
use avt::{
    Observation, Observer, Row, ScreenKind, Terminal,
    ansi::{DecMode, EdScope, Function},
};
use std::collections::{HashSet, VecDeque};

/// The screen is examined once the output has paused for this long.
pub const SHORT_PAUSE_MICROS: i64 = 50_000;
/// After a pause of this length, a line is emitted even if it then changes only slightly.
pub const LONG_PAUSE_MICROS: i64 = 1_000_000;
/// A line that is completed within this time counts as program output, and not as typed.
const BURST_MICROS: i64 = 2000;
/// One key changes at most this many lines: the one being edited, and an editor's status line.
const LINES_PER_KEY: usize = 2;
/// One key or one tick of a counter replaces at most this many characters of a line.
const CHARACTERS_PER_KEY: usize = 3;

pub struct Screen {
    terminal: Terminal,
    /// The time of the latest output.
    now: i64,
    /// When the cursor's line was first written to, or `None` if it has been emitted since.
    first_written: Option<i64>,
    /// Whether there has been output since the screen was last examined.
    has_changed: bool,
    /// For each row, the text that was emitted for the line that ends there. It only prevents
    /// repeats, so no text is lost if it does not follow every kind of scrolling.
    emitted: VecDeque<String>,
    /// Lines that stood on the screen in a pause, and that may still grow.
    held: Vec<HeldLine>,
    scrolled: ScrolledOff,
    pub lines: Vec<TranscriptLine>,
}

/// A line of the screen, with all the rows that it wraps over.
struct VisibleLine {
    text: String,
    last_row: usize,
    has_cursor: bool,
}

struct HeldLine {
    line: VisibleLine,
    first_written: Option<i64>,
    /// The parts of its text that stood on the screen through a long pause, and must not be lost.
    stood: HashSet<String>,
}

#[derive(Default)]
struct ScrolledOff {
    /// The start of a wrapped line that no longer fits the screen.
    start: String,
    rows: usize,
}

impl Observer for &mut ScrolledOff {
    type Output = ();

    fn evicted(&mut self, _: &mut Observation<'_>, row: &Row) {
        self.rows += 1;
        if row.wraps_to_next() {
            self.start.extend(row.chars());
        } else {
            self.start.clear();
        }
    }

    fn end(&mut self, _: &mut Observation<'_>) {}
}

impl HeldLine {
    /// Whether `text` is this line after one more key, or after a tick of a counter in it. A line
    /// that only became shorter is not, or deleting it key by key would leave no trace.
    fn is_replaced_by(&self, text: &str) -> bool {
        let same = |(old, new): &(char, char)| old == new;
        let old = &self.line.text;
        let start = old.chars().zip(text.chars()).take_while(same).count();
        let end = old.chars().rev().zip(text.chars().rev()).take_while(same).count();
        let (length, kept) = (old.chars().count(), start + end);
        self.stood.iter().all(|stood| text.contains(stood))
            && text.chars().count() >= length
            && length <= kept + CHARACTERS_PER_KEY.min(kept)
    }
}

impl Screen {
    pub fn new() -> Self {
        Self {
            terminal: Terminal::new(80, 24).expect("neither is zero"),
            now: 0,
            first_written: None,
            has_changed: false,
            emitted: vec![String::new(); 24].into(),
            held: Vec::new(),
            scrolled: ScrolledOff::default(),
            lines: Vec::new(),
        }
    }

    /// Notes that there has been no output until `time`.
    pub fn wait_until(&mut self, time: i64) {
        let pause = time.saturating_sub(self.now);
        if pause >= SHORT_PAUSE_MICROS && std::mem::take(&mut self.has_changed) {
            self.examine();
        }
        if pause >= LONG_PAUSE_MICROS {
            self.held.iter_mut().for_each(|held| held.stood = [held.line.text.clone()].into());
            self.emit_held(|held| !held.line.has_cursor);
        }
    }

    pub fn resize(&mut self, columns: usize, rows: usize) {
        // Text that no longer fits leaves the screen.
        self.examine();
        self.terminal.resize_with(columns, rows, &mut self.scrolled);
        self.follow_scrolling();
        self.emitted.resize(self.emitted.len().max(rows), String::new());
    }

    /// Emits all that is on the screen and has not been emitted.
    pub fn emit_all(&mut self) {
        self.examine();
        self.emit_held(|_| true);
        (self.first_written, self.has_changed) = (None, false);
    }

    pub fn execute(&mut self, time: i64, function: Function) {
        use Function::*;
        self.now = time;
        let cursor = self.terminal.cursor();
        let is_screen = |mode: &DecMode| {
            matches!(mode, DecMode::AltScreenBuffer | DecMode::SaveCursorAltScreenBuffer)
        };
        let wipes = match &function {
            Ris | Ed(EdScope::All | EdScope::ScrollAll) => true,
            Ed(EdScope::Below) => (cursor.row, cursor.col) == (0, 0),
            Decset(modes) | Decrst(modes) => modes.as_slice().iter().any(is_screen),
            _ => false,
        };
        let feeds_a_line = matches!(function, Lf | Nel);
        let jumps = matches!(
            function,
            Cup(..) | Vpa(_) | Vpr(_) | Cud(_) | Cuu(_) | Cnl(_) | Cpl(_) | Decrc | Scorc
        );
        if wipes {
            self.emit_all();
            self.scrolled.start.clear();
        } else if feeds_a_line {
            if self.is_alternate() && cursor.row + 1 == self.terminal.size().1 {
                self.emit_top_line();
            }
            self.leave(self.line_at(cursor.row), true);
        } else if matches!(function, Print(_) | Rep(_)) {
            self.first_written.get_or_insert(time);
        }
        self.terminal.execute_with(function, &mut self.scrolled);
        self.has_changed = true;
        let row = self.terminal.cursor().row;
        if !self.follow_scrolling() && feeds_a_line && row == cursor.row {
            // A part of the screen, or the alternate screen, has scrolled.
            self.emitted.insert(row + 1, String::new());
            self.emitted.pop_front();
        }
        if wipes {
            // The screen is empty, or is the one that was emitted before a full-screen program.
            self.emitted.iter_mut().for_each(String::clear);
            for line in self.visible_lines() {
                self.emitted[line.last_row] = line.text;
            }
        } else if jumps && row != cursor.row && self.first_written.is_some() && !self.is_alternate()
        {
            // A line editor moves within a wrapped line, which does not end it.
            let left = self.line_at(cursor.row);
            if !left.has_cursor {
                self.leave(left, false);
            }
        }
        if self.scrolled.start.len() >= MAX_LINE_BYTES {
            let start = std::mem::take(&mut self.scrolled.start);
            self.push(&start, None);
        }
    }

    fn is_alternate(&self) -> bool {
        self.terminal.active_screen_kind() == ScreenKind::Alternate
    }

    /// Returns whether any rows have left the top of the screen.
    fn follow_scrolling(&mut self) -> bool {
        let rows = std::mem::take(&mut self.scrolled.rows);
        for _ in 0..rows.min(self.emitted.len()) {
            self.emitted.pop_front();
            self.emitted.push_back(String::new());
        }
        rows > 0
    }

    fn line_at(&self, row: usize) -> VisibleLine {
        let mut text = String::new();
        let Some(line) = self.terminal.screen().line_at(row as isize) else {
            return VisibleLine { text, last_row: row, has_cursor: false };
        };
        let rows = line.row_range();
        if rows.start <= 0 && !self.is_alternate() {
            text.clone_from(&self.scrolled.start);
        }
        text.extend(line.rows().flat_map(Row::chars));
        text.truncate(text.trim_end().len());
        let has_cursor = rows.contains(&(self.terminal.cursor().row as isize));
        VisibleLine { text, last_row: (rows.end as usize - 1).max(row), has_cursor }
    }

    /// The lines that are not empty, from the top down.
    fn visible_lines(&self) -> Vec<VisibleLine> {
        let below = |line: &VisibleLine| {
            (line.last_row + 1 < self.terminal.size().1).then(|| self.line_at(line.last_row + 1))
        };
        let lines = std::iter::successors(Some(self.line_at(0)), below);
        lines.filter(|line| !line.text.is_empty()).collect()
    }

    /// Emits the line that the cursor leaves, unless it was only passed over or drawn again.
    fn leave(&mut self, line: VisibleLine, by_line_feed: bool) {
        let first_written = self.first_written.take();
        if line.text.is_empty() {
            if by_line_feed && !self.is_alternate() {
                self.push("", None);
            }
            return;
        }
        let is_repeat = match first_written {
            Some(_) => self.emitted[line.last_row] == line.text,
            None => self.emitted.contains(&line.text),
        };
        if is_repeat {
            return;
        }
        self.held.retain(|held| {
            !(line.text.contains(&held.line.text)
                || (held.line.has_cursor && held.is_replaced_by(&line.text)))
        });
        self.emit_held(|held| held.line.has_cursor);
        self.emit(line, first_written);
    }

    /// Emits the line that is about to scroll away, as a file's first line does when vim exits.
    fn emit_top_line(&mut self) {
        let line = self.line_at(0);
        if !line.has_cursor && !self.emitted.iter().any(|text| text.ends_with(&line.text)) {
            self.held.retain(|held| !line.text.contains(&held.line.text));
            self.emit(line, None);
        }
    }

    /// Afterwards, each line on the screen has been emitted or is held.
    fn examine(&mut self) {
        let visible = self.visible_lines();
        let known: HashSet<&String> = self.emitted.iter().collect();
        let (old, mut new): (Vec<_>, Vec<_>) =
            visible.into_iter().partition(|line| known.contains(&line.text));
        let is_typing = new.len() <= LINES_PER_KEY;
        let mut continued = Vec::new();
        for held in std::mem::take(&mut self.held) {
            let contains_it = |line: &VisibleLine| line.text.contains(&held.line.text);
            if old.iter().any(contains_it) {
                continue;
            }
            let replaces_it = |line: &VisibleLine| is_typing && held.is_replaced_by(&line.text);
            if new.iter().any(|line| contains_it(line) || replaces_it(line)) {
                continued.push(held);
            } else {
                self.emit(held.line, held.first_written);
            }
        }
        // What is left of a line that is being deleted, or scrolled away, was emitted with it.
        let mut before = std::mem::take(&mut self.emitted);
        self.emitted.resize(before.len(), String::new());
        new.retain(|line| {
            let whole = &before[line.last_row];
            let is_a_rest = whole.starts_with(&line.text) || whole.ends_with(&line.text);
            if is_a_rest {
                self.emitted[line.last_row] = std::mem::take(&mut before[line.last_row]);
            }
            !is_a_rest
        });
        for line in old {
            self.emitted[line.last_row] = line.text;
        }
        // An editor fills its empty rows with the same mark.
        new.dedup_by(|next, line| self.is_alternate() && next.text == line.text);
        for line in new {
            let is_unchanged = continued.iter().any(|held| held.line.text == line.text);
            if line.has_cursor || (is_typing && !is_unchanged) {
                let stood = continued.iter().flat_map(|held| &held.stood);
                self.held.push(HeldLine {
                    first_written: self.first_written.filter(|_| line.has_cursor),
                    stood: stood.filter(|text| line.text.contains(*text)).cloned().collect(),
                    line,
                });
            } else {
                self.emit(line, None);
            }
        }
    }

    fn emit_held(&mut self, is_due: impl Fn(&HeldLine) -> bool) {
        for held in Vec::from_iter(self.held.extract_if(.., |held| is_due(held))) {
            self.emit(held.line, held.first_written);
        }
    }

    fn emit(&mut self, line: VisibleLine, first_written: Option<i64>) {
        self.push(&line.text, first_written);
        self.emitted[line.last_row] = line.text;
    }

    fn push(&mut self, text: &str, first_written: Option<i64>) {
        let kind = match first_written {
            Some(since)
                if self.now.saturating_sub(since) > BURST_MICROS && !self.is_alternate() =>
            {
                LineKind::Typed { since }
            }
            _ => LineKind::Output,
        };
        self.lines.push(TranscriptLine { time: self.now, text: with_escaped_bytes(text), kind });
    }
}
