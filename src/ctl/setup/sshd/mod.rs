//! `sessionctl sshd`: keeps sshd from running anything for a supervised user but their login shell.

pub mod accepted_keys;
mod blocks;
mod config_files;
pub mod doctor;
mod effective;
pub mod key_filter;
mod own_file;

pub use config_files::has_force_command;
pub use own_file::{remove, update};

use crate::{
    files::Files,
    operator_record::{self, Change},
};
use base::error::Result;

pub fn run(removes: bool, files: &Files, json: bool) -> Result<()> {
    if !nix::unistd::geteuid().is_root() {
        bail!("only root can change sshd's settings");
    }
    let (target, work): (_, fn() -> _) =
        if removes { ("remove", remove) } else { ("update", update) };
    let is_changed = operator_record::recorded(files, "sshd", target, work)? == Change::Done;
    if json {
        crate::output::print_json(&serde_json::json!({ "changed": is_changed }));
    } else if is_changed {
        outln!("sshd's settings for supervised users have changed: see {}", config_files::OUR_FILE);
    }
    Ok(())
}
