//! What `sessionctl check` says about valid command rules that do not have the effect that they
//! seem to have. A rule for another user draws a warning unless it is confined or known to be narrow.

mod argument_forms;
mod conditions;
mod confinement;
mod denials;
mod narrowness;
mod path_risks;
mod permission;
mod rule_queries;
pub mod shared_accounts;
mod unconfined;
mod untrusted_programs;
mod user_writable;
pub mod wrapper_settings;

pub use denials::also_denied_by_list;
pub use rule_queries::{RuleFinding, about, permits_program};

use crate::findings::Level;
use policy::{Action, CommandField, Rules, Version};
use rule_queries::Target;
use std::path::Path;

/// `main_file` is the file from which the rules were loaded.
pub fn findings(rules: &Rules, main_file: &Path) -> Vec<(Level, RuleFinding)> {
    let all = &rules.policy.rules;
    let leads_to_others =
        |rule| ["/usr/bin/sudo", "/usr/bin/su"].iter().any(|way| permits_program(rule, way));
    let reaches_root = rules.version == Version::One && all.iter().any(leads_to_others);
    let mut found =
        Vec::from_iter(conditions::file_wide_env(rules).map(|one| (Level::Warning, one)));
    for rule in all {
        found.extend(conditions::times(rule));
        if !rule_queries::is_in_a_role(rule, main_file) {
            found.extend(conditions::trailing_star(rule).map(|note| (Level::Note, note)));
        }
        found.extend(
            untrusted_programs::warnings(rule, rules).into_iter().map(|one| (Level::Warning, one)),
        );
        let target = Target::of(rule, reaches_root);
        let warnings = match &rule.confine {
            _ if rule.action == Action::Deny => denials::warnings(rule, rules),
            // It claims to be no narrower than what an approver reads.
            None if rule.needs_approval() && rule.condition(CommandField::Command).is_none() => {
                Vec::new()
            }
            None => unconfined::warnings(rule, target, rules),
            Some(confine) => {
                found.extend(confinement::findings(rule, confine, target, rules, main_file));
                continue;
            }
        };
        found.extend(warnings.into_iter().map(|warning| (Level::Warning, warning)));
    }
    found
}
