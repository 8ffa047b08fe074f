//! The profiles. All differences between them are in this file.

use host::kernel_layer::DenyLists;

keywords! {
    Profile {
        Audit = "audit",
        Prompt = "prompt",
        Session = "session" | "strict",
        Lockdown = "lockdown",
        Smart = "smart",
    }
}

/// What the wrapper knows about an exec before it asks the daemon.
#[derive(Debug, Clone, Copy, Default)]
pub struct ExecTraits {
    pub outside_trusted_dirs: bool,
    pub deny_listed: bool,
    /// PAM starts the program, while sudo or su authenticates the user.
    pub authenticates: bool,
    pub allowlisted: bool,
    /// The caller is a permitted command, or a program that such a command started.
    pub under_permitted_command: bool,
    /// The program is an interpreter, and its caller is not an interactive shell.
    pub scripted_interpreter: bool,
    /// The supervisor is handling very many execs at once.
    pub overloaded: bool,
    pub smart_allow_lockdown: bool,
}

/// How the supervisor handles one exec.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// The exec fails, and the daemon is not asked.
    Deny,
    /// The program runs, and the daemon is not asked.
    Allow,
    WaitForVerdict,
    /// The program runs while the daemon is asked, and is killed on a denial.
    KillIfDenied,
    /// The program runs, and the daemon's verdict is only recorded.
    RecordOnly,
}

impl Profile {
    /// The default profile. It prevents the most, so it also applies in case of doubt.
    pub const STRICTEST: Self = Self::Lockdown;

    pub fn route(self, exec: ExecTraits) -> Route {
        match self {
            _ if exec.outside_trusted_dirs => Route::Deny,
            Self::Audit if exec.deny_listed => Route::RecordOnly,
            _ if exec.deny_listed => Route::Deny,
            _ if exec.allowlisted || exec.authenticates => Route::Allow,
            Self::Audit => Route::RecordOnly,
            Self::Prompt if exec.under_permitted_command => Route::Allow,
            Self::Prompt | Self::Lockdown => Route::WaitForVerdict,
            Self::Session => Route::KillIfDenied,
            Self::Smart if !exec.scripted_interpreter || exec.overloaded => Route::RecordOnly,
            Self::Smart if exec.smart_allow_lockdown => Route::WaitForVerdict,
            Self::Smart => Route::KillIfDenied,
        }
    }

    /// Whether a login can prevent any exec. If it can, all of its execs have to be verified, since
    /// a race can turn any one of them into the exec that would have been prevented.
    pub fn can_prevent(self, worst_case: ExecTraits) -> bool {
        let unlisted = ExecTraits { scripted_interpreter: true, ..worst_case };
        matches!(self.route(unlisted), Route::Deny | Route::WaitForVerdict)
    }

    /// Whether the profile only records. It then admits every login, keeps working while the
    /// daemon is down, and permits debuggers by default.
    pub fn only_records(self) -> bool {
        self == Self::Audit
    }

    /// Whether `route` uses `scripted_interpreter` and `overloaded`, which are slow to compute.
    pub fn inspects_the_caller(self) -> bool {
        self == Self::Smart
    }

    /// Whether the profile cannot work with `verify = false`. Only ptrace shows which program a
    /// permitted command has become.
    pub fn needs_ptrace(self) -> bool {
        self == Self::Prompt
    }

    /// Whether a command that a rule confines is denied, because it would start before its verdict.
    pub fn denies_confined(self) -> bool {
        matches!(self, Self::Session | Self::Smart)
    }

    /// What the kernel layer does with the deny lists for a user of this profile.
    pub fn deny_lists(self) -> DenyLists {
        if self.only_records() { DenyLists::Ignored } else { DenyLists::Enforced }
    }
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
            let chosen = profile.route(exec);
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
            routes.map(|exec| Profile::Smart.route(exec)),
            [Route::RecordOnly, Route::KillIfDenied, Route::WaitForVerdict, Route::RecordOnly]
        );
    }
}
