//! The daemon's latest instruction to slow or refuse a login's execs.

use super::proto::Throttle;
use base::sync::lock;
use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

#[derive(Default)]
pub struct LatestThrottle(Mutex<Option<(Throttle, Instant)>>);

impl LatestThrottle {
    pub fn set(&self, throttle: Option<Throttle>) {
        *lock(&self.0) = throttle.map(|throttle| (throttle, Instant::now()));
    }

    /// How long any exec has to wait.
    pub fn delay(&self) -> Duration {
        Duration::from_millis(lock(&self.0).as_ref().map_or(0, |(one, _)| one.delay_ms.into()))
    }

    /// How much longer a large exec has to wait.
    pub fn large_delay(&self) -> Duration {
        lock(&self.0).as_ref().map_or(Duration::ZERO, |(throttle, received)| {
            Duration::from_millis(throttle.large_delay_ms.into()).saturating_sub(received.elapsed())
        })
    }

    pub fn refusal(&self) -> Option<String> {
        lock(&self.0).as_ref().map(|(one, _)| one.refusal.clone()).filter(|why| !why.is_empty())
    }
}
