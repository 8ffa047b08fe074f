use super::*;
use crate::testing::exec;
use rpc::proto::{Variable, variable::Effect};

#[test]
fn the_role_says_who_chooses_what_the_child_starts() {
    use ProgramRole::*;
    let plain = &ExecDetails::default();
    let script = &ExecDetails { runs_a_script: true, ..ExecDetails::default() };
    let pam = &ExecDetails { authenticates: true, ..ExecDetails::default() };
    let long = format!("tail {}", "a".repeat(MAX_ARGUMENT_BYTES + 1));
    for (parent, who, line, details, child) in [
        (Helper, "self", "tail f", plain, Launcher),
        (Launcher, "chosen", "tail f", plain, Command),
        (Launcher, "chosen", &long, plain, Launcher),
        (Launcher, "chosen", "nice tail f", plain, Launcher),
        (Launcher, "chosen", "bash -euo pipefail -c x", plain, Launcher),
        (Launcher, "chosen", "bash /opt/job", script, Command),
        (Command, "helper", "sh -c x", plain, Helper),
        (Command, "helper", "less", plain, Launcher),
        (Launcher, "helper", "unix_chkpwd u", pam, Authentication),
        (Authentication, "self", "logger x", pam, Launcher),
    ] {
        let parent = Inheritance { role: parent, ..Inheritance::default() };
        let found = parent.for_child(&exec(who, line), details, DecidedBy::NotAsked).role;
        assert_eq!(found, child, "{:?}, then {who} `{line:.40}`", parent.role);
    }
}

#[test]
fn in_the_prompt_profile_a_permitted_command_covers_its_helpers() {
    let asked = DecidedBy::Verdict(&Delegation::None);
    let effect = Effect::RedirectsHelpers.into();
    let path = Variable { name: "PATH".into(), by_user: true, effect, ..Variable::default() };
    for (parent, exec, decision, child) in [
        (false, exec("self", "make"), asked, true),
        (false, exec("self", "make"), DecidedBy::NotAsked, false),
        (false, exec("self", "nice make"), asked, false),
        (true, exec("self", "sh -c x"), DecidedBy::NotAsked, true),
        (true, exec("self", "sh"), DecidedBy::NotAsked, false),
        (true, exec("chosen", "sh -c x"), asked, false),
        (false, Exec { env: vec![path], ..exec("chosen", "make") }, asked, false),
    ] {
        let parent = Inheritance { helpers_need_no_verdict: parent, ..Inheritance::default() };
        assert_eq!(
            parent.for_child(&exec, &ExecDetails::default(), decision).helpers_need_no_verdict,
            child,
            "{exec:?}"
        );
    }
}
