//! One line of a transcript.

/// A longer line is split.
pub const MAX_LINE_BYTES: usize = 64 << 10;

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
