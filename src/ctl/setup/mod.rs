//! The commands that set a host up: `doctor`, `enable`, `disable`, `gate`, `sshd` and `kernel`.

pub mod doctor;
pub mod enable;
pub mod gate;
pub mod host_settings;
pub mod installation;
pub mod kernel;
pub mod man_pages;
mod markdown;
pub mod network;
mod read_only_logins;
mod selinux;
pub mod shared_accounts;
mod shell_change;
pub mod sshd;
mod sssd;
mod sudo_rs;
pub mod sudo_settings;
mod wildcards;
mod written_dirs;
