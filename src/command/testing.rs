//! Execs for the tests of this crate and of the rules.

use rpc::proto::{Exec, Sudo};
use testing::words;

/// `who` is `self`, `helper` (as root), `chosen` (as root, by the user) or `_apt`.
pub fn exec(who: &str, line: &str) -> Exec {
    let mut args = words(line);
    let command = if args.is_empty() { Vec::new() } else { args.remove(0) };
    let sudo = (command == b"sudo").then(|| Sudo { plain: true, ..Sudo::default() });
    let run_as = Some(match who {
        "self" => 1000,
        "_apt" => 42,
        _ => 0,
    });
    Exec {
        command,
        args,
        sudo,
        run_as,
        as_other: who != "self",
        is_user_chosen: who == "chosen",
        ..Exec::default()
    }
}
