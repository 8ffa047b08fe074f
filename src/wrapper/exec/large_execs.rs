//! Limits how many execs with large arguments a supervisor handles at once, and so its memory.

use base::sync::Waitable;
use rpc::Client;
use std::{cell::Cell, time::Duration};

const MAX_AT_ONCE: usize = 2;
/// A smaller exec needs a place only while the daemon asks for a delay.
const ALWAYS_LIMITED_BYTES: usize = 16 << 10;
/// A waiting exec looks this often whether its caller is still there.
const CHECK_EVERY: Duration = Duration::from_millis(250);

/// The number of large execs that are being handled.
#[derive(Default)]
pub struct LargeExecs(Waitable<usize>);

/// One exec's place among them. It is taken only if the exec turns out to be large.
pub struct LargeExecSlot<'a> {
    execs: &'a LargeExecs,
    client: &'a Client,
    is_taken: Cell<bool>,
}

impl LargeExecs {
    pub fn slot<'a>(&'a self, client: &'a Client) -> LargeExecSlot<'a> {
        LargeExecSlot { execs: self, client, is_taken: Cell::new(false) }
    }
}

impl LargeExecSlot<'_> {
    /// Waits for a place, and then for as long as the daemon has asked. Gives up and returns false
    /// once `is_wanted` does.
    pub fn take(&self, weight: usize, is_wanted: &dyn Fn() -> bool) -> bool {
        if self.is_taken.get()
            || (weight < ALWAYS_LIMITED_BYTES && self.client.large_exec_delay().is_zero())
        {
            return true;
        }
        while !self.is_taken.get() && is_wanted() {
            let mut count = self.execs.0.wait_at_most(CHECK_EVERY, |count| *count < MAX_AT_ONCE);
            self.is_taken.set(*count < MAX_AT_ONCE);
            *count += usize::from(self.is_taken.get());
        }
        let mut left = self.client.large_exec_delay();
        while !left.is_zero() && is_wanted() {
            std::thread::sleep(left.min(CHECK_EVERY));
            left = left.saturating_sub(CHECK_EVERY);
        }
        self.is_taken.get() && left.is_zero()
    }
}

impl Drop for LargeExecSlot<'_> {
    fn drop(&mut self) {
        if self.is_taken.get() {
            // A queued record would still take memory, and the daemon would not have counted it yet.
            self.client.await_delivery();
            self.execs.0.change(|count| *count -= 1);
        }
    }
}
