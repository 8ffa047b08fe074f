//! The three programs, driven through a real sshd on the real kernel. Each test has a throwaway
//! host of its own.

#[macro_use]
extern crate test_attribute;

/// Makes a host, or skips the test for want of root.
macro_rules! host {
    () => {
        host!(crate::host::Host::running())
    };
    ($make:expr) => {
        if crate::host::Host::is_possible() { $make } else { return }
    };
}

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
#[path = "../support/people.rs"]
mod people_support;
#[path = "../support/read_only.rs"]
mod read_only;
#[macro_use]
#[path = "../support/shared.rs"]
mod shared;
#[path = "../support/storage.rs"]
mod storage;
#[path = "../support/terminal.rs"]
mod terminal;

is_a_machine!(host::Host, screen_timeout: host::HANG_TIMEOUT / 10);

mod access;
mod accounting;
mod agent;
mod agent_callers;
mod agent_confirm;
mod agent_hosts;
mod agreement;
mod approvals;
mod archive;
mod as_another;
mod audit_log;
mod boundaries;
mod check;
mod clock;
mod confine;
mod confined_data;
mod confined_programs;
mod daemon;
mod denied;
mod distributions;
mod dropbear;
mod files;
mod first_steps;
mod floods;
mod full_disk;
mod gate;
mod grants;
mod identity;
mod import;
mod inheritance;
mod life_cycle;
mod log_answers;
mod login_facts;
mod naming;
mod noise;
mod notify;
mod operator;
mod outage;
mod package;
mod packaged_roles;
mod pam_helpers;
mod people;
mod permitted;
mod privilege;
mod profiles;
mod prune;
mod real_hosts;
mod real_work;
mod recording;
mod release_0_1;
mod release_0_2;
mod release_0_3;
mod rescue;
mod robots;
mod roles;
mod root_files;
mod rule_facts;
mod search;
mod shares;
mod sshd;
mod sudo_line;
mod sudoers_settings;
mod suggest;
mod tacacs;
mod tacacs_late;
mod tacacs_limits;
mod tacacs_sites;
mod tacacs_tls;
mod tacacs_typed;
mod tacacs_verdicts;
mod trust;
mod variables;
mod verify;

fn main() -> std::process::ExitCode {
    harness::main()
}
