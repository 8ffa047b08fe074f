//! The counters behind `sessionctl status`.

use base::sync::lock;
use clap::ValueEnum;
use rpc::{
    Source,
    proto::{DecisionCount, LatencyBucket, StatusReply, Verdict},
};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

const BUCKET_MICROS: [u64; 11] =
    [10, 30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000, 1_000_000, 5_000_000];

pub struct Stats {
    began: Instant,
    /// Each attached login keeps a clone, so the reference count gives the number of logins.
    pub logins: Arc<()>,
    counters: Mutex<Counters>,
}

#[derive(Default)]
struct Counters {
    decisions: BTreeMap<(&'static str, bool), u64>,
    buckets: [u64; BUCKET_MICROS.len()],
    timed: u64,
    micros: u64,
}

impl Stats {
    pub fn new() -> Self {
        Self { began: Instant::now(), logins: Arc::new(()), counters: Mutex::default() }
    }

    pub fn count(&self, verdict: &Verdict) {
        // A peer supplies the source, and must not be able to create new counters.
        let source = Source::value_variants().iter().find(|source| verdict.is_from(**source));
        let source = source.map_or("other", |source| source.word());
        *lock(&self.counters).decisions.entry((source, verdict.allows())).or_default() += 1;
    }

    pub fn time_decision(&self, took: Duration) {
        let (mut counters, micros) = (lock(&self.counters), took.as_micros() as u64);
        counters.timed += 1;
        counters.micros += micros;
        for (count, bound) in counters.buckets.iter_mut().zip(BUCKET_MICROS) {
            *count += u64::from(micros <= bound);
        }
    }

    pub fn report(&self) -> StatusReply {
        let counters = lock(&self.counters);
        let decisions = counters.decisions.iter().map(|((source, allowed), count)| DecisionCount {
            source: source.to_string(),
            decision: if *allowed { "allow" } else { "deny" }.into(),
            count: *count,
        });
        let buckets = BUCKET_MICROS.into_iter().zip(counters.buckets);
        StatusReply {
            uptime_seconds: self.began.elapsed().as_secs(),
            logins: Arc::strong_count(&self.logins) as u64 - 1,
            decisions: decisions.collect(),
            latency: buckets
                .map(|(at_most_micros, count)| LatencyBucket { at_most_micros, count })
                .collect(),
            latency_count: counters.timed,
            latency_sum_micros: counters.micros,
            ..StatusReply::default()
        }
    }
}
