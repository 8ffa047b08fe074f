//! The settings that decide whether a login is recorded.

pub const DEFAULT_NOTICE: &str = "This session is recorded.";

keywords! {
    Recording {
        Off = "off",
        Output = "output",
        All = "all",
    }
}

keywords! {
    /// What happens to a login whose recording cannot be stored.
    RecordingFailure {
        End = "end",
        Continue = "continue",
    }
}
