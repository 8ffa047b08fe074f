//! `enable` keeps sshd from running anything for a supervised user but their login shell.

use crate::host::{Host, SUPPORT};
use serde_json::json;

const OUR_FILE: &str = "/etc/ssh/sshd_config.d/00-session-wrapper.conf";
const SFTP_SERVER: &str = "/usr/lib/openssh/sftp-server";

/// A host on which nobody is supervised yet, and whose sshd is set up as Debian's is, after `site`.
fn stock(site: &str) -> Host {
    let host = Host::bare();
    host.root(
        r#"set -e; sed -i 's|/usr/local/bin/session-wrapper|/bin/bash|' /etc/passwd; mkdir /etc/ssh/sshd_config.d
        sed -i -e '/^AuthorizedKeysFile/c UsePAM yes\nX11Forwarding yes' -e '1i Include /etc/ssh/sshd_config.d/*.conf' /etc/ssh/sshd_config
        for user in netop viewer plain; do
            install -d -o $user -m 700 /home/$user/.ssh; install -o $user -m 600 /etc/ssh/authorized_keys /home/$user/.ssh
        done
        cd /root; for name in site other ca; do ssh-keygen -q -t ed25519 -N '' -f $name; done"#,
    )
    .ok();
    host.write("/etc/ssh/sshd_config.d/50-site.conf", site);
    host.root("start-sshd").ok();
    host.start_daemon("");
    host
}

fn sshd_files(host: &Host) -> String {
    host.root("grep -rH '' /etc/ssh/sshd_config* | sort").ok().into()
}

/// Whether the key in /root of this name opens the user's account.
fn opens(host: &Host, key: &str, user: &str) -> bool {
    host.ssh(&format!("-o IdentitiesOnly=yes -i /root/{key} {user}"), "true").code == 0
}

#[test]
fn nothing_of_a_supervised_user_runs_before_their_shell_until_they_are_disabled() {
    let host = host!(stock(""));
    let before = sshd_files(&host);
    host.root(&format!(
        "set -e; cc -shared -fPIC -DBY_SUDO -o /home/x.so {SUPPORT}/preload.c
        for user in netop plain; do : >/home/$user/.ssh/rc; echo LD_PRELOAD=/home/x.so >/home/$user/.pam_environment; done"
    ))
    .ok();
    // The library is loaded into the supervised shell too, where this rule stops it.
    host.set_rules(
        "default_action: allow\nrules: [{match: {command: /usr/bin/sudo}, action: deny}]",
    );
    host.root("sessionctl enable netop").ok();
    let settings = |user: &str| {
        let keys = "permituserrc|x11forwarding|allowtcpforwarding";
        host.root(&format!("sshd -T -C user={user} | grep -iE '^({keys}) ' | sort | xargs"))
            .ok()
            .to_lowercase()
    };
    assert_eq!(settings("netop"), "allowtcpforwarding yes permituserrc no x11forwarding no");
    assert_eq!(settings("plain"), "allowtcpforwarding yes permituserrc yes x11forwarding yes");
    let runs_outside = || {
        host.ssh("netop", "true").ok();
        host.root("rm /tmp/ran").code == 0
    };
    assert!(!runs_outside());
    let report = host.root("sessionctl doctor").out;
    assert!(
        ["PermitUserRC", "X11", "internal-sftp", "out of date"]
            .iter()
            .all(|text| !report.contains(text)),
        "{report}"
    );
    host.root("sessionctl sshd --remove").ok();
    assert!(runs_outside() && host.root("sessionctl doctor").out.contains("out of date"));
    assert_eq!(host.root("sessionctl sshd --json").json()["changed"], true);
    assert!(!runs_outside());

    host.root("sessionctl enable viewer && sessionctl disable netop").ok();
    assert!(
        settings("netop").contains("permituserrc yes")
            && settings("viewer").contains("permituserrc no")
    );
    host.root("sessionctl disable viewer").ok();
    assert_eq!(sshd_files(&host), before);
    host.root("groupadd -U plain supervised && sessionctl sshd").ok();
    assert!(settings("plain").contains("permituserrc no"));
    host.root("sessionctl disable --all --for-removal").ok();
    assert_eq!(sshd_files(&host), before);
}

#[test]
fn internal_sftp_from_a_key_a_certificate_or_a_principal_is_supervised() {
    let host =
        host!(stock("TrustedUserCAKeys /root/site.pub\nAuthorizedPrincipalsFile .ssh/principals"));
    host.set_rules(&format!(
        "default_action: allow\nrules: [{{match: {{command: {SFTP_SERVER}}}, action: deny}}]"
    ));
    host.root(
        r#"set -e; cd /root; cp other by-site; cp other.pub by-site.pub; cp other by-own; cp other.pub by-own.pub
        ssh-keygen -q -s ca -I own -n netop -O force-command=internal-sftp by-own.pub
        ssh-keygen -q -s ca -I own -n netop other.pub; ssh-keygen -q -s site -I site -n team by-site.pub
        cd ~netop/.ssh; sed -i 's/^/command="internal-sftp" /' authorized_keys
        echo cert-authority $(</root/ca.pub) >>authorized_keys; echo 'command="internal-sftp -R" team' | tee principals >../none"#,
    )
    .ok();
    let sftp = |key: &str| {
        host.root(&format!(
            "echo ls | sftp -b - -o IdentitiesOnly=yes -i /root/{key} netop@localhost"
        ))
    };
    for key in [".ssh/id_ed25519", "by-site", "by-own"] {
        sftp(key).ok();
    }
    host.root("sessionctl enable netop").ok();
    for (denials, key) in [".ssh/id_ed25519", "by-site"].into_iter().enumerate() {
        sftp(key).fails(255, "Connection closed");
        assert_eq!(
            host.records(&json!({"command": SFTP_SERVER, "outcome": "prevented"})).len(),
            denials + 1
        );
    }
    sftp("by-own").fails(255, "Permission denied");
    assert!(opens(&host, "other", "netop"));
    // Where the rules permit it, a key that is for sftp alone goes on working.
    host.set_rules("default_action: allow\nrules: []");
    sftp(".ssh/id_ed25519").ok();
    host.record(json!({"command": SFTP_SERVER, "outcome": "permitted"}));
}

#[test]
fn the_keys_of_the_site_go_on_working_and_no_others_begin_to() {
    let host = host!(stock(
        "AuthorizedKeysFile /etc/ssh/keys/%u .ssh/authorized_keys .ssh/more
        AuthorizedKeysCommand /usr/local/bin/keys %u %t\nAuthorizedKeysCommandUser nobody
        Match User viewer\nAuthorizedKeysFile /etc/ssh/keys/%u"
    ));
    host.write_program(
        "/usr/local/bin/keys",
        "#!/bin/sh\n[ $(id -un)-$1-$2 = nobody-netop-ssh-ed25519 ] && cat /etc/ssh/directory\n",
    );
    host.root(
        "set -e; cd /root; mkdir /etc/ssh/keys; cp site.pub /etc/ssh/keys/netop; cp site.pub /etc/ssh/keys/viewer
        cp other.pub /etc/ssh/directory; install -o netop ca.pub ~netop/.ssh/more",
    )
    .ok();
    let opened = || {
        ["netop", "viewer"].map(|user| {
            [".ssh/id_ed25519", "site", "other", "ca"].map(|key| opens(&host, key, user))
        })
    };
    // sshd skips a file that others can change, but on Debian not for the user's own group.
    let changes = [
        ("true", true),
        ("chown netop: ~netop/.ssh/more; chmod 664 ~netop/.ssh/more", true),
        ("chgrp netops ~netop/.ssh/more; gpasswd -a viewer netops", false),
        ("chmod 606 ~netop/.ssh/more", false),
        ("chmod 644 ~netop/.ssh/more; chown viewer ~netop/.ssh/more", false),
        ("ln -sf /root/ca.pub ~netop/.ssh/more", false),
    ];
    for (change, is_read) in changes {
        let expected = [[true, true, true, is_read], [false, true, false, false]];
        host.root(&format!("{change}; sessionctl disable --all")).ok();
        assert_eq!(opened(), expected, "plain sshd: {change}");
        host.root("sessionctl enable netop && sessionctl enable viewer").ok();
        assert_eq!(opened(), expected, "{change}");
    }
    host.root("chmod 777 ~netop; rm /etc/ssh/directory").ok();
    assert_eq!(opened()[0], [false, true, false, false]);
    assert!(!host.root("sessionctl doctor").out.contains("out of date"));
    host.write("/etc/ssh/sshd_config.d/50-site.conf", "AuthorizedKeysFile /etc/ssh/keys/%u");
    assert!(host.root("sessionctl doctor").out.contains("out of date"));
}

#[test]
fn keys_that_depend_on_the_connection_are_left_alone_and_reported() {
    let host = host!(stock("Match Address 127.0.0.2\nAuthorizedKeysFile none"));
    let said = host.root("sessionctl enable netop");
    assert!(said.ok().contains("netop can put command=\"internal-sftp\""), "{said:#?}");
    assert!(host.read(OUR_FILE).contains("PermitUserRC no"));
    host.ssh("netop", "true").ok();
    host.ssh("-b 127.0.0.2 netop", "true").fails(255, "Permission denied");
}

#[test]
fn what_the_site_sets_for_others_or_for_other_things_leaves_nothing_open() {
    let host = host!(stock(""));
    host.root(
        "set -e; sed -i '1i Include /etc/ssh/early.conf' /etc/ssh/sshd_config; : >/etc/ssh/early.conf
        groupadd supervised; usermod -g supervised plain; sessionctl enable netop",
    )
    .ok();
    for site in [
        "AuthorizedKeysFile .ssh/authorized_keys # the user's own",
        "Match LocalPort 2222\nPasswordAuthentication no",
        "Match LocalAddress 127.0.0.9 RDomain 3\nPasswordAuthentication no",
        "Match Group=sftponly # partners\nAuthorizedKeysFile none",
        "Match Group \"domain users\"\nAuthorizedKeysFile none",
        "Match Address 127.0.0.0/8 User viewer,backup\nAuthorizedKeysFile none",
        "Match Group netops,supervised\nPermitUserRC yes",
    ] {
        host.write("/etc/ssh/early.conf", format!("{site}\n"));
        host.root("sessionctl sshd").ok();
        // The group does not list plain, whose primary group it is.
        for user in ["netop", "plain"] {
            let settings = host.root(&format!(
                "sshd -T -C user={user},addr=127.0.0.1,laddr=::1,lport=22,rdomain=0"
            ));
            let settings = settings.ok().to_lowercase();
            assert!(
                settings.contains("filter-keys") && settings.contains("permituserrc no"),
                "{user}: {site}"
            );
        }
        host.ssh("netop", "true").ok();
    }
}

#[test]
fn a_site_command_without_arguments_serves_a_key_that_the_users_file_does_not_admit() {
    let host =
        host!(stock("AuthorizedKeysCommand /usr/local/bin/keys\nAuthorizedKeysCommandUser nobody"));
    host.write_program(
        "/usr/local/bin/keys",
        "#!/bin/sh\n[ \"$*\" = netop ] && cat /etc/ssh/directory\n",
    );
    host.root("cp /root/site.pub /etc/ssh/directory; sessionctl enable netop").ok();
    assert!(host.read(OUR_FILE).contains("filter-keys") && opens(&host, "site", "netop"));
    for start in ["#", "# ", "from=\"192.0.2.1\" "] {
        host.root(&format!("sed 's/^/{start}/' /root/site.pub >>~netop/.ssh/authorized_keys")).ok();
        assert!(opens(&host, "site", "netop"), "{start}");
    }
}

#[test]
fn a_main_file_without_an_include_gets_one_and_a_broken_one_is_not_touched() {
    let host = host!(stock(""));
    host.root("rm -r /etc/ssh/sshd_config.d; sed -i 1d /etc/ssh/sshd_config; printf 'Match User plain\\nX11Forwarding no' >>/etc/ssh/sshd_config").ok();
    let before = sshd_files(&host);
    host.root("sessionctl enable netop; sshd -T -C user=netop | grep -i 'permituserrc no'").ok();
    host.ssh("netop", "true").ok();
    host.root("sessionctl disable netop").ok();
    assert_eq!(sshd_files(&host), before);

    host.root("sed -i '1i Nonsense yes' /etc/ssh/sshd_config").ok();
    let (before, said) = (sshd_files(&host), host.root("sessionctl enable netop"));
    assert!(said.ok().contains("Bad configuration option: Nonsense"), "{said:#?}");
    assert_eq!(sshd_files(&host), before);
    host.ssh("netop", "true").ok();
}

#[test]
fn our_file_is_removed_after_sshd_has_been() {
    let host = host!(stock(""));
    host.root("sessionctl enable netop && rm /etc/ssh/sshd_config && sessionctl sshd --remove")
        .ok();
    assert!(!host.exists(OUR_FILE));
}

#[test]
fn a_site_command_for_principals_still_decides() {
    let host = host!(stock(
        "TrustedUserCAKeys /root/ca.pub\nMatch User netop\nAuthorizedPrincipalsCommand /bin/echo team\nAuthorizedPrincipalsCommandUser nobody"
    ));
    host.root("cd /root; ssh-keygen -q -s ca -I a -n team site.pub; ssh-keygen -q -s ca -I b -n netop other.pub; sessionctl enable netop").ok();
    assert!(host.read(OUR_FILE).contains("filter-keys"));
    assert_eq!(
        ["site", "other", ".ssh/id_ed25519"].map(|key| opens(&host, key, "netop")),
        [true, false, true]
    );
}
