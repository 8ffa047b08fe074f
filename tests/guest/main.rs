//! The package on a stock Debian under QEMU: its kernel, systemd, PAM and Yama.
//! `scripts/guest.sh` runs these tests; a plain `cargo test` does not.

#[macro_use]
extern crate test_attribute;

#[path = "../support/admin_work.rs"]
mod admin_work;
#[path = "../support/confinement.rs"]
mod confinement;
#[path = "../support/exits.rs"]
mod exits;
#[path = "../support/harness.rs"]
mod harness;
#[path = "../support/host.rs"]
mod host;
mod machine;
#[allow(dead_code)]
#[path = "../support/people.rs"]
mod people_support;
#[path = "../support/read_only.rs"]
mod read_only;
#[macro_use]
#[path = "../support/shared.rs"]
mod shared;
#[allow(dead_code)]
#[path = "../support/terminal.rs"]
mod terminal;

is_a_machine!(machine::Guest, screen_timeout: host::HANG_TIMEOUT / 2);

mod archive;
mod confine;
mod directory;
mod faults;
mod gate;
mod kernel_layer;
mod logins;
mod people;
mod polkit;
mod processor;
mod robots;
mod roles;
mod selinux;

fn main() -> std::process::ExitCode {
    harness::main()
}
