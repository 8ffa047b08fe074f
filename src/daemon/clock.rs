//! The history of the host's clock, so that setting it neither ages files nor revives what has expired.
//!
//! Steady time counts how long the host has run, through restarts of the daemon and reboots. The
//! clock is steady time plus an offset, which changes when the clock is set or the host was off.

use base::{sync::lock, text::to_utf8};
use host::root_files::RootPath;
use serde::{Deserialize, Serialize};
use std::{
    path::{Path, PathBuf},
    sync::Mutex,
};

pub const FILE: &str = "clock.json";
/// All times here are in milliseconds.
const LEAST_STEP: u64 = 250;
const SAVE_EVERY: i64 = 600_000;
const MAX_OFFSETS: usize = 1000;

/// A stored format.
#[derive(Default, Clone, Serialize, Deserialize)]
struct History {
    boot_id: String,
    /// The steady time at which that boot began.
    booted: i64,
    /// The steady time at which this was saved.
    saved: i64,
    /// Each offset, with the steady time from which it held. The first held from the beginning.
    offsets: Vec<(i64, i64)>,
    /// The steady time of the last boot with the clock behind. Nothing tells how long the host was off.
    #[serde(default)]
    lost_track: i64,
}

/// A moment in steady time.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Stamp(i64);

pub struct Clock {
    file: PathBuf,
    history: Mutex<History>,
    saving: Mutex<()>,
}

fn uptime() -> i64 {
    let text = RootPath::fixed("/proc/uptime").read_text().unwrap_or_default();
    let seconds = text.split(' ').next().and_then(|seconds| seconds.parse::<f64>().ok());
    (seconds.unwrap_or(0.0) * 1000.0) as i64
}

impl History {
    fn note(&mut self, steady: i64, wall: i64) {
        let offset = wall.saturating_sub(steady);
        if self.offsets.last().is_none_or(|(_, last)| last.abs_diff(offset) > LEAST_STEP) {
            self.offsets.push((steady, offset));
        }
        // The lower one makes files seem younger.
        if self.offsets.len() > MAX_OFFSETS {
            self.offsets[0].1 = self.offsets[0].1.min(self.offsets.remove(1).1);
        }
    }

    /// The offsets that have held since `from`, each with the time from which it has.
    fn since(&self, from: i64) -> impl Iterator<Item = (i64, i64)> {
        let first = self.offsets.iter().rposition(|(start, _)| *start <= from).unwrap_or(0);
        let mut offsets = self.offsets[first..].iter().copied();
        offsets.next().map(|(_, offset)| (from, offset)).into_iter().chain(offsets)
    }

    fn lowest_reading_since(&self, from: i64) -> i64 {
        let readings = self.since(from).map(|(start, offset)| start.saturating_add(offset));
        readings.min().unwrap_or(i64::MIN)
    }

    fn setback_since(&self, from: i64) -> i64 {
        if from < self.lost_track {
            return i64::MAX / 2;
        }
        let (highest, now) =
            (self.since(from).map(|(_, offset)| offset).max(), self.offsets.last());
        highest.zip(now).map_or(0, |(highest, (_, now))| highest.saturating_sub(*now))
    }
}

impl Clock {
    /// Without a history, no time is taken to have passed since `last_record_micros`.
    pub fn open(state_dir: &Path, last_record_micros: Option<i64>) -> Self {
        let file = state_dir.join(FILE);
        let boot_id = RootPath::fixed("/proc/sys/kernel/random/boot_id").read().unwrap_or_default();
        let boot_id = to_utf8(boot_id.trim_ascii());
        let history = match crate::stored::read::<History>(&file) {
            Some(same)
                if same.boot_id == boot_id
                    && same.saved <= same.booted.saturating_add(uptime()) =>
            {
                same
            }
            Some(mut earlier) => {
                let offset = earlier.offsets.last().map_or(0, |(_, offset)| *offset);
                let last_reading = earlier
                    .saved
                    .saturating_add(offset)
                    .max(last_record_micros.unwrap_or(0) / 1000);
                if rpc::now_micros() / 1000 < last_reading {
                    earlier.lost_track = earlier.saved.saturating_add(1);
                }
                History { boot_id, booted: earlier.saved, ..earlier }
            }
            None => {
                let booted = rpc::now_micros() / 1000 - uptime();
                let mut history = History { boot_id, booted, ..History::default() };
                last_record_micros
                    .iter()
                    .for_each(|time| history.note(booted + uptime(), time / 1000));
                history
            }
        };
        let clock = Self { file, history: history.into(), saving: Mutex::default() };
        clock.stamp();
        clock
    }

    fn read<T>(&self, work: impl FnOnce(&mut History, i64) -> T) -> T {
        let mut history = lock(&self.history);
        let steady = history.booted.saturating_add(uptime());
        history.note(steady, rpc::now_micros() / 1000);
        work(&mut history, steady)
    }

    /// The present moment. It is saved, so that it is in the past even after a reboot.
    pub fn stamp(&self) -> Stamp {
        let _saving = lock(&self.saving);
        let history = self.read(|history, steady| {
            history.saved = steady;
            history.clone()
        });
        let _ = crate::stored::write(&self.file, &history);
        Stamp(history.saved)
    }

    /// Notices a step, and saves the history when that is due. This may wait for the disk.
    pub fn watch(&self) {
        if self.read(|History { saved, offsets, .. }, steady| {
            steady - *saved > SAVE_EVERY || offsets.last().is_some_and(|(start, _)| start > saved)
        }) {
            self.stamp();
        }
    }

    /// What bears an earlier time than this is surely so many days old. In microseconds.
    pub fn days_ago(&self, days: u32) -> i64 {
        let length = i64::from(days) * 86_400_000;
        self.read(|history, steady| history.lowest_reading_since(steady - length))
            .saturating_mul(1000)
    }

    /// By how many seconds the clock has been set back since then.
    pub fn setback_since(&self, Stamp(then): Stamp) -> i64 {
        self.read(|history, _| history.setback_since(then)).saturating_add(999) / 1000
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use testing::for_seeds;

    #[test]
    fn however_the_clock_is_set_nothing_seems_older_and_no_time_is_given_back() {
        for_seeds(|rng| {
            let (mut history, mut offset) = (History::default(), 0);
            let readings = Vec::from_iter((0..40).map(|tick| {
                offset += if rng.u8(..5) == 0 { rng.i64(-9..9) * 1_000_000 } else { 0 };
                history.note(tick * 10_000, tick * 10_000 + offset);
                tick * 10_000 + offset
            }));
            let from = rng.usize(..40);
            let lowest = history.lowest_reading_since(from as i64 * 10_000);
            assert_eq!(Some(&lowest), readings[from..].iter().min());
            let passed =
                readings[39] + history.setback_since(from as i64 * 10_000) - readings[from];
            assert!(passed >= (39 - from as i64) * 10_000);
        });
    }
}
