//! The libFuzzer program that `scripts/fuzz.sh` builds.
#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    static TARGET: std::sync::LazyLock<session_wrapper_fuzz::Target> =
        std::sync::LazyLock::new(|| {
            let wanted = std::env::var("FUZZ_TARGET").expect("FUZZ_TARGET");
            session_wrapper_fuzz::TARGETS
                .iter()
                .find(|(name, _)| *name == wanted)
                .expect("a known target")
                .1
        });
    TARGET(input);
});

#[cfg(not(fuzzing))]
fn main() -> Result<(), &'static str> {
    Err("run scripts/fuzz.sh, which builds this with coverage")
}
