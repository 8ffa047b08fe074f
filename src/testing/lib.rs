//! Helpers for the property tests.

use fastrand::Rng;

/// Runs `check` on a fixed series of seeds, and names the one that fails.
pub fn for_seeds(check: impl Fn(&mut Rng)) {
    struct SeedReporter(u64);
    impl Drop for SeedReporter {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("the failing seed is {}", self.0);
            }
        }
    }
    for seed in 0..1000 {
        let _reporter = SeedReporter(seed);
        check(&mut Rng::with_seed(seed));
    }
}

/// Up to `most` bytes from a small alphabet, so that the interesting sequences come up often.
pub fn bytes_from(rng: &mut Rng, alphabet: &[u8], max_len: usize) -> Vec<u8> {
    (0..rng.usize(..=max_len)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect()
}

/// The words of `line`, split at each space.
pub fn words(line: &str) -> Vec<Vec<u8>> {
    line.split_terminator(' ').map(Vec::from).collect()
}
