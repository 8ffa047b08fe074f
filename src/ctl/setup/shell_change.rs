//! Checks that no supervised user may run chsh, by which they could end their own supervision.

use crate::{files::Files, findings::Findings};
use command::wrapper_lists::WrapperLists;
use config::wrapper::WrapperConfig;
use daemon_config::authd::Method;
use host::{accounts, gate};
use policy::{RuleSources, Rules, rule_tests, simulation::UNKNOWN_UID};
use std::path::Path;

const CHSH: &str = "/usr/bin/chsh";

pub fn inspect(findings: &mut Findings, config: &WrapperConfig, users: &[String]) {
    let authd = Files::default().authd();
    let is_open = Path::new(CHSH).exists() && !gate::calls_gate_module("chsh");
    let Some(authd) = authd.ok().filter(|_| is_open) else { return };
    // What a server would say is not known, so then only the deny lists count.
    let rules = (!authd.uses(Method::Tacacs))
        .then(|| Rules::load(&authd.policy(), &mut RuleSources::on_disk()).ok())
        .flatten();
    let lists = WrapperLists::new(UNKNOWN_UID, config, Vec::new());
    let may_run_it = |user: &&String| {
        let groups = accounts::groups_of(user).unwrap_or_default();
        config.profile.for_user(user, &groups).is_some_and(|profile| profile.only_records())
            || !rule_tests::is_denied(CHSH, user, &groups, rules.as_ref(), &lists)
    };
    let users = Vec::from_iter(users.iter().filter(may_run_it).map(String::as_str));
    if !users.is_empty() {
        findings.warn(
            format_args!(
                "nothing on this host denies chsh to {}, and with another login shell they are no longer supervised",
                users.join(", ")
            ),
            "run `sessionctl gate on`, or deny chsh by a rule or in `deny_basenames`, which the audit profile does not enforce",
        );
    }
}
