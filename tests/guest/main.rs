//! The package on a stock Debian 12 under QEMU: its kernel, systemd, PAM and Yama.
//! `scripts/guest.sh` runs these tests; a plain `cargo test` does not.

#[path = "../support/host.rs"]
mod host;
mod machine;

mod faults;
mod logins;
