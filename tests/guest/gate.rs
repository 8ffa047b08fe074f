//! The gate and PAM's own helpers, where systemd, cron and the distribution's PAM take part.
//! Debian 13 adds sudo-rs, doas and polkit.

use crate::machine::{Guest, guest, is_debian_13, is_variant};
use serde_json::json;

const REFUSED: &str = "refused by the gate";
const PASSWORD: &str = "made-up-password";

fn sudos() -> &'static [&'static str] {
    match is_debian_13() {
        true if is_variant("ubuntu") => &["/usr/bin/sudo", "/usr/bin/sudo.ws"],
        true => &["/usr/bin/sudo", "/usr/bin/sudo-rs"],
        false => &["/usr/bin/sudo"],
    }
}

/// The programs that run a command as root for netop, with no password.
fn ways_to_root(guest: &Guest) -> Vec<&'static str> {
    if !is_debian_13() {
        return sudos().into();
    }
    guest.write("/etc/doas.conf", "permit nopass netop\npermit nopass plain\n");
    guest.write(
        "/etc/polkit-1/rules.d/10-test.rules",
        "polkit.addRule(function (action) { if (action.id == 'org.freedesktop.policykit.exec') return polkit.Result.YES; });",
    );
    guest
        .wait_for("setpriv --reuid plain --regid plain --init-groups sh -c 'pkexec true; exit $?'");
    [sudos(), &["/usr/bin/doas", "/usr/bin/pkexec"]].concat()
}

#[test]
fn a_user_unit_that_starts_with_the_next_login_does_not_become_root() {
    let guest = guest();
    guest.set_rules("version: 2\ninclude: roles/base.yaml");
    let commands = ways_to_root(&guest).into_iter().enumerate();
    let commands: Vec<_> = commands
        .map(|(n, way)| format!("ExecStart=-/bin/sh -c \"{way} touch /tmp/ran/{n}; :\""))
        .collect();
    let unit =
        format!("[Service]\nType=oneshot\n{}\nExecStart=touch /tmp/ran/done", commands.join("\n"));
    guest.root("install -d -m 1777 /tmp/ran; install -d -o netop ~netop/.config{,/systemd{,/user{,/default.target.d}}}").ok();
    let write = format!(
        "cd ~/.config/systemd/user; echo '{unit}' >escape.service; printf '[Unit]\\nWants=escape.service' >default.target.d/x.conf"
    );
    guest.ssh("netop", &write).ok();
    let files_of_root = || {
        guest.root("systemctl stop user@$(id -u netop); rm -f /tmp/ran/*").ok();
        guest.ssh("netop", "until [ -e /tmp/ran/done ]; do sleep 0.2; done").ok();
        guest.root("find /tmp/ran -type f -user root").out.lines().count()
    };
    assert_eq!(files_of_root(), 0);
    for n in 0..commands.len() {
        let args = ["touch".into(), format!("/tmp/ran/{n}")];
        guest.record(json!({"event": "gate", "user": "netop", "args": args, "decision": "deny"}));
    }
    guest.root(&format!("journalctl -b | grep '{REFUSED}'")).ok();
    guest.root("sessionctl gate off").ok();
    assert_eq!(files_of_root(), commands.len());
}

#[test]
fn inside_a_login_each_way_to_root_still_works() {
    let guest = guest();
    assert_eq!(guest.root("sessionctl gate status --json").json()["on"], true);
    for way in ways_to_root(&guest) {
        for user in ["netop", "plain"] {
            assert_eq!(guest.ssh(user, &format!("{way} id -un; :")).ok(), "root", "{way}");
        }
    }
}

#[test]
fn a_rule_with_run_as_serves_each_way_to_root() {
    let guest = guest();
    guest.set_rules("version: 2\nrules: [{match: {command: whoami, run_as: root}, action: allow}]");
    for way in ways_to_root(&guest) {
        assert_eq!(guest.ssh("netop", &format!("{way} whoami; exit $?")).ok(), "root", "{way}");
        let ran = guest.ssh("netop", &format!("{way} /usr/local/bin/forbidden /tmp/ran; :"));
        assert!(ran.err.contains("forbidden: denied"), "{way}: {ran:#?}");
        for (command, decision) in [("whoami", "allow"), ("forbidden", "deny")] {
            let line = format!("sessionctl explain --json --user netop -- {way} {command}");
            let explained = guest.root(&line).json();
            let subject = explained["subject"].as_str().unwrap();
            assert!(explained["decision"] == decision && subject.ends_with(command), "{explained}");
        }
    }
}

#[test]
fn the_right_password_does_not_help_outside_a_login() {
    let guest = guest();
    guest.root(&format!("for user in netop plain; do echo $user:{PASSWORD} | chpasswd; done")).ok();
    let mut ways = vec!["su plain -c true"];
    if is_debian_13() {
        // This is the program that checks a password for `systemctl` and polkit's other clients.
        ways.push("/usr/lib/polkit-1/polkit-agent-helper-1 plain made-up-cookie");
    }
    for way in ways {
        let is_refused = |user: &str| {
            let as_user = format!("setpriv --reuid {user} --regid {user} --init-groups");
            guest.root(&format!("echo {PASSWORD} | {as_user} {way}")).err.contains(REFUSED)
        };
        assert!(is_refused("netop") && !is_refused("plain"), "{way}");
    }
}

#[test]
fn a_cron_job_gets_sudo_by_naming_the_wrapper_as_its_shell() {
    let guest = guest();
    // An `@reboot` job avoids waiting for cron's next minute.
    let job = |name: &str| {
        format!("@reboot cd /tmp/ran; sudo touch $LOGNAME-{name}; touch $LOGNAME-{name}.done")
    };
    let table = format!("{}\nSHELL=/usr/bin/session-wrapper\n{}\n", job("bare"), job("supervised"));
    guest.write("/tmp/table", table);
    guest.root("install -d -m 1777 /tmp/ran; crontab -u netop /tmp/table; head -n 1 /tmp/table | crontab -u plain -
        rm /run/crond.reboot; systemctl restart cron").ok();
    guest.wait_for("[ $(ls /tmp/ran/*.done | wc -l) = 3 ]");
    guest.root("crontab -r -u netop; crontab -r -u plain").ok();
    let ran = guest.root("ls /tmp/ran | grep -v done | xargs");
    assert_eq!(ran.ok(), "netop-supervised plain-bare");
    guest.record(json!({"event": "gate", "args": ["touch", "netop-bare"], "decision": "deny"}));
    guest.record(json!({"event": "exec", "args": ["netop-supervised"], "run_as": "root"}));
}

#[test]
fn sudo_and_su_authenticate_under_the_readme_rules() {
    let guest = guest();
    let readme = include_str!("../../README.md");
    let rules = readme.split("```yaml\n").nth(1).unwrap().split("```").next().unwrap();
    guest.root(&format!(
        "set -e; groupadd -f web; usermod -aG web viewer; mkdir -p /var/log/nginx; echo line >/var/log/nginx/error.log
        echo viewer:{PASSWORD} | chpasswd; echo plain:{PASSWORD} | chpasswd; echo 'viewer ALL=(ALL) ALL' >/etc/sudoers.d/test"
    ))
    .ok();
    guest.set_rules(&rules.replace("rules:\n", "rules:\n  - { match: { command: su }, action: allow }\n  - { match: { run_as: plain, command: bash }, action: allow, starts: anything }\n"));
    for sudo in sudos() {
        let run = |password: &str, command: &str| {
            guest.ssh("viewer", &format!("echo {password} | {sudo} -kS {command}"))
        };
        assert_eq!(run(PASSWORD, "tail -n 1 /var/log/nginx/error.log").ok(), "line", "{sudo}");
        assert_eq!(run("wrong", "tail -n 1 /var/log/nginx/error.log").out, "", "{sudo}");
        let ran = run(PASSWORD, "/usr/sbin/unix_chkpwd root chkexpiry");
        assert!(ran.code != 0 && ran.err.contains("unix_chkpwd: denied by policy"), "{ran:#?}");
    }
    assert_eq!(
        guest.ssh("viewer", &format!("echo {PASSWORD} | su - plain -c 'echo $USER'")).ok(),
        "plain"
    );
    // Since Linux-PAM 1.6, pam_unix runs its helper even as root.
    let helpers = guest.records(&json!({"command": "/usr/sbin/unix_chkpwd", "source": "pam"}));
    assert_eq!(!helpers.is_empty(), is_debian_13(), "{helpers:#?}");
    assert_eq!(guest.records(&json!({"decision": "deny"})).len(), sudos().len());
}
