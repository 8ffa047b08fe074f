//! Users from OpenLDAP, through SSSD. These tests need `GUEST_VARIANT=directory`.

use crate::{
    host::{CONFIG, skip},
    machine::{guest, is_variant},
};
use serde_json::json;

const RULES: &str = "version: 2
rules:
- {match: {group: dirops, command: whoami, run_as: root}, action: allow}
";

/// The block of the manual's recipe that begins with `start`.
fn from_the_manual(start: &str) -> &'static str {
    let manual = include_str!("../../docs/install.md");
    let recipe = manual.split("## Directory users").nth(1).unwrap();
    recipe.split("```").find_map(|block| block.strip_prefix(start)).unwrap()
}

#[test]
fn the_recipe_for_sssd_supervises_a_group_even_while_the_directory_is_away() {
    if !is_variant("directory") {
        return skip("SSSD", "set GUEST_VARIANT=directory");
    }
    let guest = guest();
    guest.root(include_str!("directory.sh")).ok();
    guest.wait_for("id ann");
    guest.set_rules(RULES);
    guest.root("echo 'forbidden ~/ran' >~ann/.bashrc").ok();
    let doctor_says = |text: &str| {
        let said = guest.root("sessionctl doctor").out;
        assert!(said.contains(text), "{said}");
    };
    let configure = |text: &str| {
        guest.write("/tmp/snippet", text);
        guest.root("install -m 600 /tmp/snippet /etc/sssd/conf.d/session-wrapper.conf; systemctl restart sssd").ok();
        guest.wait_for("getent passwd ann | grep session-wrapper");
    };

    let advice = "`override_shell = /usr/bin/session-wrapper` under [domain/example]";
    guest.root("sessionctl enable ann").fails(1, advice);
    doctor_says(advice);
    configure("[domain/example]\noverride_shell = /usr/bin/session-wrapper\n");
    doctor_says("even to accounts of [domain/example] that have nologin");
    assert_eq!(guest.ssh("service", "id -un").ok(), "service");

    configure(from_the_manual("ini\n"));
    guest.write(CONFIG, from_the_manual("toml\n"));
    doctor_says("SSSD gives the wrapper to all users of [domain/example]");
    guest.root("dpkg -r session-wrapper").fails(1, "SSSD's override_shell");
    assert_eq!(guest.ssh("service", "id -un").out, "");
    guest.ssh("bob", "forbidden /tmp/ran").fails(126, "denied by policy");
    assert_eq!(guest.ssh("dan", "forbidden /tmp/ran; sudo id -un").ok(), "root");
    guest.record(json!({"user": "dan", "command": "/usr/local/bin/forbidden"}));

    let outside_a_login = "setpriv --reuid 20001 --regid 20000 --groups 20010 sudo whoami";
    let check_ann = || {
        let ran = guest.ssh("ann", "sudo whoami");
        assert!(ran.ok() == "root" && ran.err.contains("forbidden: denied"), "{ran:#?}");
        guest.root(outside_a_login).fails(1, "refused by the gate");
        guest.root("! test -e /home/ann/ran").ok();
    };
    check_ann();
    guest.root("systemctl stop slapd; sss_cache -E; systemctl restart session-authd").ok();
    check_ann();
    assert_eq!(guest.ssh("service", "id -un").out, "");

    guest.root("systemctl stop 'sssd*'; rm -f /var/lib/sss/mc/* /var/lib/sss/db/*").ok();
    assert_eq!(guest.ssh("ann", "id -un").code, 255);
    assert_eq!(guest.root(outside_a_login).out, "");
    assert_eq!(guest.ssh("netop", "id -un").ok(), "netop");
    // A local user keeps sudo, unless they have a group that might be a supervised one.
    let as_plain = "setpriv --reuid plain --regid plain";
    assert_eq!(guest.root(&format!("{as_plain} --init-groups sudo whoami")).ok(), "root");
    guest.root(&format!("{as_plain} --groups 20010 sudo whoami")).fails(1, "cannot tell");
}
