//! Shows on a terminal how much of an archive has been read.

use crate::base::sync::lock;
use std::{
    io::{IsTerminal, Write},
    sync::Mutex,
    time::{Duration, Instant},
};

const REDRAW_EVERY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct ProgressLine(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    /// When to draw next. It is `None` when no progress is to be shown.
    next_draw: Option<Instant>,
    is_on_screen: bool,
    hosts: usize,
    hosts_done: usize,
    objects: u64,
    bytes: u64,
}

impl ProgressLine {
    pub fn begin(&self, hosts: usize) {
        let mut counts = lock(&self.0);
        counts.next_draw = std::io::stderr().is_terminal().then(Instant::now);
        (counts.hosts, counts.hosts_done) = (hosts, 0);
    }

    pub fn add_host(&self) {
        let mut counts = lock(&self.0);
        counts.hosts_done += 1;
        counts.draw();
    }

    pub fn add_object(&self, bytes: u64) {
        let mut counts = lock(&self.0);
        (counts.objects, counts.bytes) = (counts.objects + 1, counts.bytes + bytes);
        counts.draw();
    }

    /// Takes the line off the screen, so that other text can be printed.
    pub fn clear(&self) {
        if std::mem::take(&mut lock(&self.0).is_on_screen) {
            let _ = std::io::stderr().write_all(b"\r\x1b[K");
        }
    }
}

impl Counts {
    fn draw(&mut self) {
        let Self { hosts, hosts_done, objects, bytes, .. } = *self;
        if hosts_done < hosts && self.next_draw.is_some_and(|time| Instant::now() >= time) {
            let megabytes = bytes as f64 / 1e6;
            let line = format!(
                "\r\x1b[K{hosts_done} of {hosts} hosts read: {objects} objects, {megabytes:.1} MB"
            );
            let _ = std::io::stderr().write_all(line.as_bytes());
            (self.next_draw, self.is_on_screen) = (Some(Instant::now() + REDRAW_EVERY), true);
        }
    }
}
