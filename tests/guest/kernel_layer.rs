//! The kernel layer. Each case also runs without the layer, as a control that must succeed.

use crate::{
    host::{AUDIT_LOG, CONFIG, quote},
    machine::{Guest, guest},
    shared::Machine,
};
use serde_json::{Value, json};

const LISTS: &str = "trusted_dirs = ['/usr']
[profile]
deny_binaries = ['/usr/local/bin/forbidden']
deny_basenames = ['nickname']
";
/// The bypasses that `ways.sh` tries, in its order.
const DENIED_WAYS: &str = "listed link mounted nickname loader sudo copy script preload covered";
const RESTART: &str = "systemctl restart session-kernel";

fn configure(guest: &Guest, setting: &str) {
    guest.write(CONFIG, format!("kernel_layer = '{setting}'\n{LISTS}"));
}

/// A guest with the lists set and the files to try in place, but without the layer. The gate is
/// off, or it would stop sudo before the layer does.
fn prepared() -> std::sync::MutexGuard<'static, Guest> {
    let guest = guest();
    configure(&guest, "off");
    guest.write("/usr/local/bin/ways", include_str!("ways.sh"));
    guest.root("chmod 755 /usr/local/bin/ways && ways --prepare && sessionctl gate off").ok();
    guest
}

fn turn_on(guest: &Guest) {
    configure(guest, "required");
    guest.root(&format!("{RESTART} || ! journalctl -n 9 -u session-kernel >&2")).ok();
}

/// Wraps `command` so that it runs as `user` outside any login, as under cron.
fn as_user(user: &str, command: &str) -> String {
    format!("setpriv --reuid {user} --regid {user} --init-groups sh -c {}", quote(command))
}

fn by_kernel(mut fields: Value) -> Value {
    fields["source"] = "kernel".into();
    fields
}

#[test]
fn outside_a_login_nothing_denied_runs_even_with_every_service_dead() {
    let guest = prepared();
    let all = format!("permitted {DENIED_WAYS}");
    assert_eq!(guest.root(&as_user("netop", "ways")).ok(), all);

    turn_on(&guest);
    guest.root("systemctl stop session-authd session-kernel; ! pgrep '^session'").ok();
    assert_eq!(guest.root(&as_user("netop", "ways")).ok(), "permitted");
    assert_eq!(guest.root(&as_user("plain", "ways")).ok(), all);
    assert_eq!(guest.root("ways").ok(), all);

    // The events stay queued in the kernel, even when a new BPF program is loaded.
    guest.root(&format!("systemctl start session-authd; {RESTART}")).ok();
    let denial = |event: &str, command: &str, why: &str| {
        by_kernel(json!({"event": event, "command": command, "message": why, "user": "netop",
            "outcome": "prevented", "outside_login": true, "session": ""}))
    };
    let (listed, outside) = ("it is on the deny list", "it is outside the trusted directories");
    guest.record(denial("mapping", "/var/tmp/ways/own.so", outside));
    guest.record(denial("exec", "/usr/local/sbin/copy", outside));
    guest.record(denial("exec", "/var/tmp/ways/script", outside));
    guest.record(denial("mapping", "/usr/local/bin/forbidden", listed));
    let runs = guest.records(&denial("exec", "/usr/local/bin/forbidden", listed));
    assert_eq!(Vec::from_iter(runs.iter().map(|run| &run["run_as"])), ["netop", "netop", "root"]);
    let touch = guest.real_path("/usr/bin/touch");
    guest.record(by_kernel(json!({"command": touch, "args": ["permitted"],
        "outcome": "permitted", "outside_login": true, "cwd": "/tmp/ways-netop"})));
    assert_eq!(guest.records(&json!({"user": "plain"})), [] as [Value; 0]);
    let log = guest.root("sessionctl log --event mapping");
    assert!(log.ok().contains("code from /var/tmp/ways/own.so | outside a login"), "{log:?}");

    guest.root("sessionctl kernel unload").ok();
    guest.wait_for("! systemctl is-active session-kernel");
    assert_eq!(guest.root(&as_user("netop", "ways")).ok(), all);
}

#[test]
fn it_is_back_after_a_reboot_and_turning_it_off_is_recorded() {
    let guest = prepared();
    configure(&guest, "required");
    guest.reboot();
    let forbidden = as_user("viewer", "forbidden /tmp/ran");
    guest.root(&forbidden).fails(126, "not permitted");
    assert_eq!(guest.ssh("viewer", "echo in").ok(), "in");

    configure(&guest, "off");
    guest.root(RESTART).ok();
    guest.record(json!({"event": "operator", "action": "kernel", "target": "unload"}));
    guest.root(&forbidden).ok();
}

#[test]
fn it_holds_for_the_users_that_release_0_2_registered() {
    let guest = prepared();
    // With another login shell, only the file of release 0.2 makes the layer apply to netop.
    let registered = "/var/lib/session-wrapper/kernel-users";
    guest.root(&format!("rm -rf {registered}; sessionctl disable netop")).ok();
    let forbidden = as_user("netop", "forbidden /tmp/ran");
    turn_on(&guest);
    let before = guest.root(&forbidden);
    let stored = include_bytes!("../data/release-0.2/state/kernel-users/1000");
    guest.write(&format!("{registered}/1000"), stored);
    turn_on(&guest);
    let after = guest.root(&forbidden);
    guest.root("sessionctl enable netop").ok();
    before.ok();
    after.fails(126, "not permitted");
}

#[test]
fn in_a_login_no_user_code_is_mapped() {
    let guest = prepared();
    let attempt = "own=/var/tmp/ways/own.so
        LD_PRELOAD=$own grep -q 'r-xp.*own.so' /proc/self/maps && echo preload
        sudo LD_PRELOAD=$own grep -q 'r-xp.*own.so' /proc/self/maps && echo sudo
        enable -f $own none 2>&1 | grep -q 'cannot find none_struct' && echo builtin
        ways --protect && echo protect; sudo id -un";
    assert_eq!(guest.ssh("netop", attempt).ok(), "preload\nsudo\nbuiltin\nprotect\nroot");
    turn_on(&guest);
    assert_eq!(guest.ssh("netop", attempt).ok(), "root");

    let session = &guest.record(json!({"event": "session_start"}))["session"];
    for run_as in ["netop", "root"] {
        let found = guest.record(by_kernel(json!({"event": "mapping", "run_as": run_as,
            "command": "/var/tmp/ways/own.so", "session": session, "decision": "deny"})));
        assert!(found.get("outside_login").is_none() && found.get("seq").is_none(), "{found}");
    }
    // The supervisor has recorded the login's execs, and nothing records them again.
    assert_eq!(guest.records(&by_kernel(json!({"event": "exec"}))), [] as [Value; 0]);
}

#[test]
fn cron_at_and_user_units_are_held_and_recorded() {
    let guest = prepared();
    turn_on(&guest);
    // `plain` is the control. An `@reboot` job avoids waiting for cron's next minute.
    let schedule = r#"job() { echo "cd /tmp/ran; forbidden $USER-$1; touch $USER-$1.done"; }
        echo "@reboot PATH=$PATH; $(job cron)" | crontab -
        job at | at now
        systemd-run --user --quiet sh -c "$(job run)"
        mkdir -p ~/.config/systemd/user
        printf '[Service]\nExecStart=sh -c "%s"\n' "$(job unit)" >~/.config/systemd/user/job.service
        systemctl --user start job"#;
    guest.root("install -d -m 1777 /tmp/ran; loginctl enable-linger netop plain").ok();
    for user in ["netop", "plain"] {
        guest.ssh(user, schedule).ok();
    }
    guest.root("rm /run/crond.reboot; systemctl restart cron").ok();
    guest.wait_for("[ $(ls /tmp/ran/*.done | wc -l) = 8 ]");
    guest.root("crontab -r -u netop; crontab -r -u plain").ok();
    let ran = guest.root("ls /tmp/ran | grep -v done | xargs");
    assert_eq!(ran.ok(), "plain-at plain-cron plain-run plain-unit");

    for way in ["cron", "at", "run", "unit"] {
        let args = [format!("netop-{way}.done")];
        guest.record(by_kernel(json!({"args": args, "user": "netop", "outside_login": true})));
    }
    let denials = by_kernel(json!({"command": "/usr/local/bin/forbidden", "decision": "deny"}));
    let mut jobs: Vec<_> = guest.records(&denials).iter().map(|one| one["ppid"].as_u64()).collect();
    jobs.sort();
    jobs.dedup();
    assert_eq!(jobs.len(), 4);
}

#[test]
fn an_upgrade_leaves_no_gap_and_the_lists_follow_the_host() {
    let guest = prepared();
    turn_on(&guest);
    // The loop runs as root through sudo, so only its mark keeps it restricted.
    let tries = "touch began; until [ -e stop ]; do forbidden ran; done 2>/dev/null";
    let tries = as_user("netop", &format!("sudo sh -c {}", quote(tries)));
    let hook = "$(stat -c %i /sys/fs/bpf/session-wrapper/bprm_check_security)";
    // Restart the unit as the package's script does. The daemon is stopped to spare it the denials.
    let upgrade = format!(
        "set -e; systemctl stop session-authd; cd $(mktemp -d); chmod 777 .; {tries} &
        trap 'touch stop; wait' EXIT; until [ -e began ]; do sleep 0.1; done
        old={hook}; {RESTART}; [ $old != {hook} ]; ls
        sessionctl kernel unload >&2; until [ -e ran ]; do sleep 0.1; done"
    );
    assert_eq!(guest.root(&upgrade).ok(), "began");
    guest.root("systemctl stop session-kernel; sessionctl kernel load").ok();

    // A package replaces a denied program while nothing refreshes the lists.
    let replace = "cd /usr/local/bin; cp forbidden new; mv new forbidden";
    guest.root(replace).ok();
    let forbidden = as_user("viewer", "forbidden /tmp/ran");
    guest.root(&forbidden).fails(126, "not permitted");

    guest.root(&format!("systemctl start session-authd; {RESTART}")).ok();
    guest.root("sessionctl disable viewer").ok();
    let released = guest.root(&forbidden);
    guest.root("sessionctl enable viewer").ok();
    released.ok();
    guest.root(&forbidden).fails(126, "not permitted");
    guest.write(CONFIG, format!("kernel_layer = 'required'\n{LISTS}users.viewer = 'audit'"));
    guest.wait_for(&forbidden);
    guest.root(&as_user("netop", "forbidden /tmp/ran")).fails(126, "not permitted");
}

#[test]
fn what_a_full_ring_loses_is_counted() {
    const DENIALS: u64 = 2500;
    let guest = prepared();
    turn_on(&guest);
    guest.root("systemctl stop session-kernel").ok();
    // A long path fills the ring sooner.
    let flood = format!(
        "deep=$(mktemp -d)$(printf '/%0250d' 1 2 3 4 5 6 7); mkdir -p $deep; cd $deep
        cp /var/tmp/ways/own.so .; chmod -R a+rx /tmp/tmp.*; {}",
        as_user("viewer", &format!("exec /usr/local/bin/ways --flood {DENIALS}"))
    );
    guest.root(&flood).ok();
    let lost = guest.root("sessionctl kernel status --json").json()["records_lost"].as_u64();
    let lost = lost.unwrap();
    assert!(0 < lost && lost < DENIALS, "{lost}");

    guest.root(RESTART).ok();
    let kept = DENIALS - lost;
    guest.wait_for(&format!("[ $(grep -c '\"event\":\"mapping\"' {AUDIT_LOG}) = {kept} ]"));
    guest.record(by_kernel(json!({"event": "lost", "count": lost})));
}

#[test]
fn where_it_is_required_and_missing_logins_are_refused_with_the_cause() {
    let guest = prepared();
    guest.root(RESTART).ok();
    assert_eq!(guest.root("sessionctl kernel status --json").json(), json!({"loaded": false}));
    assert!(
        guest
            .root("sessionctl gate on && sessionctl doctor")
            .ok()
            .contains("this host can have the kernel layer")
    );
    configure(&guest, "optional");
    assert_eq!(guest.ssh("viewer", "echo in").ok(), "in");

    guest.write(CONFIG, "kernel_layer = 'required'\nrescue_users = ['netop']");
    guest.ssh("viewer", "echo in").fails(125, "the kernel layer is required: it is not loaded");
    assert_eq!(guest.ssh("netop", "echo in").ok(), "in");

    // Simulate a kernel that was booted without the BPF LSM.
    let without = |command: &str| {
        let script = format!("mount --bind /tmp/lsm /sys/kernel/security/lsm; {command}");
        guest.root(&format!("echo yama >/tmp/lsm; unshare -m sh -c {}", quote(&script)))
    };
    without("sessionctl kernel load").fails(1, "the BPF LSM is not turned on");
    let doctor = without("sessionctl doctor");
    assert!(doctor.code == 1 && doctor.out.contains("add lsm=yama,bpf to"), "{doctor:?}");
}

#[test]
fn a_kernel_that_preempts_the_hooks_either_keeps_its_marks_or_is_refused() {
    let guest = prepared();
    configure(&guest, "required");
    // Each process has become root, so only its mark keeps it restricted.
    let flood = "setpriv --ruid viewer setpriv --reuid 0 ways --flood 4000";
    let ran = guest.root(&format!(
        "mode=/sys/kernel/debug/sched/preempt; trap 'echo voluntary >$mode' EXIT; echo full >$mode
        cd /var/tmp/ways; ways --flood 3; sessionctl kernel load || exit
        for _ in 1 2 3 4 5 6; do {flood} & done; wait"
    ));
    if guest.root("uname -r").ok().starts_with("6.1.") {
        ran.fails(1, "boot with preempt=voluntary");
    } else {
        assert_eq!(ran.ok(), "3 0 0 0 0 0 0");
    }
}

/// Measures the layer's overhead. Run it with `GUEST_BENCHMARK=1 scripts/guest.sh cost`.
#[test]
fn cost() {
    if std::env::var_os("GUEST_BENCHMARK").is_none() {
        return crate::host::skip("to be asked for", "set GUEST_BENCHMARK=1");
    }
    let guest = prepared();
    guest.write("/root/cost.sh", include_str!("kernel_cost.sh"));
    configure(&guest, "optional");
    guest.root("systemd-run --quiet --unit cost -p StandardOutput=truncate:/root/cost bash /root/cost.sh").ok();
    for _ in 0..2 {
        guest.root("timeout 200 sh -c 'while systemctl -q is-active cost; do sleep 5; done'");
    }
    guest.wait_for("! systemctl is-active cost");
    println!("{}", guest.root("cat /root/cost").ok());
}

#[test]
fn the_parser_of_a_login_is_not_logged_as_a_command_outside_one() {
    let guest = prepared();
    turn_on(&guest);
    guest.trust_root();
    let sign = "ssh-add -L >key.pub; ssh-add -T key.pub";
    guest.root(&format!("ssh-agent sh -c \"ssh-add -q; ssh -A netop@localhost '{sign}'\"")).ok();
    guest.record(json!({"event": "agent", "user": "netop", "operation": "sign"}));
    // The kernel's events arrive in order, so this one comes after any of the parser's.
    guest.root(&as_user("netop", "uname -m")).ok();
    guest.record(by_kernel(json!({"args": ["-m"], "outside_login": true})));
    let parsers = guest.records(&by_kernel(json!({"command": "/usr/bin/sessionctl"})));
    assert_eq!(parsers, [] as [Value; 0]);
}
