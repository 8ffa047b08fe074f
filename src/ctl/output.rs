//! What `sessionctl` prints: lines, JSON and tables.

use base::{logging, text::sanitized};
use std::io::Write;

/// Prints a line. If the reader has closed the pipe, as `head` does, the program exits quietly.
macro_rules! outln {
    ($($format:tt)*) => { $crate::output::print(format!("{}\n", format_args!($($format)*)).as_bytes()) };
}

pub const PROGRAM: &str = "sessionctl";

pub fn print(bytes: &[u8]) {
    if let Err(error) = std::io::stdout().write_all(bytes) {
        if error.kind() != std::io::ErrorKind::BrokenPipe {
            logging::print_error(PROGRAM, format_args!("cannot write: {error}"));
        }
        std::process::exit(1);
    }
}

pub fn print_json(value: &impl serde::Serialize) {
    print(&record::to_json_line(value));
}

/// Prints rows in aligned columns.
pub fn print_table<const COLUMNS: usize>(
    heading: [&str; COLUMNS],
    rows: impl IntoIterator<Item = [String; COLUMNS]>,
) {
    let rows: Vec<_> = [heading.map(String::from)]
        .into_iter()
        .chain(rows)
        .map(|row| row.map(base::text::sanitized))
        .collect();
    let width = |column: usize| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(255)
    };
    let widths: [usize; COLUMNS] = std::array::from_fn(width);
    for row in &rows {
        let line: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        outln!("{}", line.trim_end());
    }
}

pub fn to_the_second(time: &str) -> String {
    sanitized(format!("{}Z", time.split(['.', 'Z']).next().unwrap_or_default()))
}

/// Formats a time that is given in seconds since the Unix epoch.
pub fn time_of_seconds(seconds: i64) -> String {
    to_the_second(&record::Record::timestamp(seconds.saturating_mul(1_000_000)))
}

pub fn duration(milliseconds: u64) -> String {
    match milliseconds {
        ..1000 => format!("{milliseconds} ms"),
        1000..60_000 => format!("{:.1} s", milliseconds as f64 / 1000.0),
        _ => format!("{} min {} s", milliseconds / 60_000, milliseconds / 1000 % 60),
    }
}
