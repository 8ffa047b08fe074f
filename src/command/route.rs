//! The profiles. They are this one function; all else on the exec path is common to them.

use crate::config::wrapper::Profile;

/// What is known about an exec before anyone is asked.
#[derive(Debug, Clone, Copy, Default)]
pub struct ExecTraits {
    pub outside_trusted_dirs: bool,
    pub deny_listed: bool,
    /// PAM starts it, while sudo or su authenticates the user.
    pub authenticates: bool,
    pub allowlisted: bool,
    /// The caller is a permitted command, or something that one started.
    pub under_permitted_command: bool,
    /// An interpreter, started by something other than an interactive shell.
    pub scripted_interpreter: bool,
    pub overloaded: bool,
    pub smart_allow_lockdown: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// It fails, and nobody is asked.
    Deny,
    /// It runs, and nobody is asked.
    Allow,
    /// It waits for the verdict.
    WaitForVerdict,
    /// It runs while the daemon is asked, and is killed on a denial.
    KillIfDenied,
    /// It runs, and the verdict is only recorded.
    RecordOnly,
}

pub fn route(profile: Profile, exec: ExecTraits) -> Route {
    match profile {
        _ if exec.outside_trusted_dirs => Route::Deny,
        Profile::Audit if exec.deny_listed => Route::RecordOnly,
        _ if exec.deny_listed => Route::Deny,
        _ if exec.allowlisted || exec.authenticates => Route::Allow,
        Profile::Audit => Route::RecordOnly,
        Profile::Prompt if exec.under_permitted_command => Route::Allow,
        Profile::Prompt | Profile::Lockdown => Route::WaitForVerdict,
        Profile::Session | Profile::Strict => Route::KillIfDenied,
        Profile::Smart if !exec.scripted_interpreter || exec.overloaded => Route::RecordOnly,
        Profile::Smart if exec.smart_allow_lockdown => Route::WaitForVerdict,
        Profile::Smart => Route::KillIfDenied,
    }
}

/// Whether a login can prevent anything. Then each of its execs has to be verified, since a race
/// can turn any one of them into the one that would have been prevented.
pub fn prevents(profile: Profile, worst_case: ExecTraits) -> bool {
    let unlisted = ExecTraits { scripted_interpreter: true, ..worst_case };
    matches!(route(profile, unlisted), Route::Deny | Route::WaitForVerdict)
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::ValueEnum;

    #[test]
    fn the_lists_and_the_boundary_hold_whatever_else_is_true() {
        for (profile, bits) in Profile::value_variants()
            .iter()
            .flat_map(|profile| (0..256).map(move |bits| (*profile, bits)))
        {
            let bit = |number: u32| bits >> number & 1 == 1;
            let exec = ExecTraits {
                outside_trusted_dirs: bit(0),
                deny_listed: bit(1),
                allowlisted: bit(2),
                under_permitted_command: bit(3),
                scripted_interpreter: bit(4),
                overloaded: bit(5),
                smart_allow_lockdown: bit(6),
                authenticates: bit(7),
            };
            let forbidden =
                exec.outside_trusted_dirs || (exec.deny_listed && profile != Profile::Audit);
            let chosen = route(profile, exec);
            assert_eq!(chosen == Route::Deny, forbidden, "{profile} {exec:?}");
            if profile == Profile::Lockdown && !forbidden {
                let needs_no_verdict = exec.allowlisted || exec.authenticates;
                assert_eq!(
                    chosen,
                    if needs_no_verdict { Route::Allow } else { Route::WaitForVerdict }
                );
            }
        }
    }

    #[test]
    fn smart_takes_the_lightest_route_that_fits() {
        let scripted = ExecTraits { scripted_interpreter: true, ..ExecTraits::default() };
        let strictly = ExecTraits { smart_allow_lockdown: true, ..scripted };
        let routes = [
            ExecTraits::default(),
            scripted,
            strictly,
            ExecTraits { overloaded: true, ..strictly },
        ];
        assert_eq!(
            routes.map(|exec| route(Profile::Smart, exec)),
            [Route::RecordOnly, Route::KillIfDenied, Route::WaitForVerdict, Route::RecordOnly]
        );
    }
}
