//! Under each setting of sudoers(5), a permitted command does what it does for an unsupervised user,
//! or `doctor` names the setting.

use crate::{
    host::{AUTHD_CONFIG, Host, quote, skip},
    tacacs::{received, set_policy},
};
use serde_json::{Value, json};
use std::collections::BTreeSet;

const RULES: &str = "version: 2
rules:
  - { match: { run_as: root, command: [printenv, vi, job, by-env, linked] }, action: allow, starts: [id] }
  - { match: { command: sudoedit, args: /etc/notes }, action: allow }
  - { match: { command: editor }, action: allow }";

/// sudo applies `fdexec` and digests only to a command that an entry names.
const ENTRIES: &str =
    "netop, plain ALL=(ALL) NOPASSWD:SETENV: /usr/bin/*, /usr/local/bin/*, sudoedit /etc/notes";

/// A program, one that is reached through the alternatives, and three kinds of script.
const PERMITTED: [&str; 6] =
    ["sudo printenv", "sudo vi -es +q", "sudo job", "sudo by-env", "sudo linked", "sudoedit notes"];

/// Each of these would leave /tmp/ran.
const DENIED: &str = "sudo forbidden /tmp/ran; sudo /home/netop/job /tmp/ran";

/// The rest of a `Defaults` line, and any further lines.
const WORK: &[&str] = &[
    "env_reset",
    "!set_logname",
    "env_keep+=LOGNAME",
    "env_keep+=USER",
    "env_check+=\"LOGNAME USER\"",
    "env_keep=\"LANG MAIL PATH\"",
    "!env_keep, !env_check, !env_delete",
    "env_delete+=\"LOGNAME TERM\"",
    "env_file=/etc/sudo.env",
    "restricted_env_file=/etc/sudo.env",
    "always_set_home, set_home",
    "setenv, closefrom_override, user_command_timeouts",
    "secure_path=\"/opt/none:/usr/local/bin:/usr/bin\", ignore_dot, fast_glob",
    "fdexec=always",
    "fdexec=always, !use_pty, closefrom=10",
    "fdexec=never",
    "fdexec=digest_only\nnetop, plain ALL=(ALL) NOPASSWD: sha256:DIGEST /usr/local/bin/job",
    "preserve_groups",
    "runcwd=/var",
    "runcwd=*, runchroot=*",
    "runas_default=root, runas_check_shell, runas_allow_unknown_id",
    "shell_noargs",
    "noexec",
    "intercept, intercept_type=dso, intercept_allow_setid, !intercept_authenticate, intercept_verify",
    "log_subcmds, intercept_type=dso",
    "log_input, log_output",
    "log_stdin, log_stdout, log_stderr, log_ttyin, log_ttyout, log_exit_status",
    "!use_pty",
    "exec_background",
    "requiretty, !set_utmp, utmp_runas",
    "umask=0077",
    "umask=0002, umask_override",
    "rlimit_as=4000000000, rlimit_core=1024, rlimit_cpu=100, rlimit_data=2000000000, \
        rlimit_fsize=1000000, rlimit_locks=10, rlimit_memlock=65536, rlimit_nofile=32, \
        rlimit_nproc=500, rlimit_rss=100000000, rlimit_stack=1000000",
    "command_timeout=600",
    "!pam_session, !pam_setcred, pam_rhost, !pam_ruser",
    "pam_service=sudo-i, pam_login_service=sudo, pam_askpass_service=sudo",
    "!env_editor, editor=/usr/local/bin/editor, sudoedit_follow, !sudoedit_checkdir",
    "mail_always, !mailto",
    "!selinux, sudoers_locale=C.UTF-8",
];

/// A setting, and what `doctor` says about it.
const NAMED: &[(&str, &str)] = &[
    ("!env_reset", "`!env_reset`"),
    ("env_keep+=\"HOME SSH_* LANG\"", "passes on HOME, SSH_*, so"),
    ("env_check+=SSH_CLIENT", "passes on SSH_CLIENT, so"),
    ("!secure_path", "without `secure_path`"),
    ("exempt_group=netops", "`exempt_group`"),
    ("stay_setuid", "`stay_setuid`"),
    ("runchroot=/run/root", "`runchroot`"),
    ("runas_default=viewer", "`runas_default`"),
    ("intercept", "`intercept`"),
    ("log_subcmds", "`log_subcmds`"),
    ("role=sysadm_r", "`role`"),
    ("type=sysadm_t", "`type`"),
    ("!pam_acct_mgmt", "`!pam_acct_mgmt`"),
    ("pam_service=login", "`pam_service`"),
    ("mail_always, mailerpath=/usr/local/bin/mailer, mailerflags=-i", "`/usr/local/bin/mailer -i`"),
    ("mail_all_cmnds, mailerpath=/usr/local/bin/mailer", "`mail_*`"),
    ("mail_badpass, mailerpath=/usr/local/bin/mailer", "`mail_badpass`"),
    ("mail_no_host, mailerpath=/usr/local/bin/mailer", "`mail_*`"),
    ("mail_no_perms, mailerpath=/usr/local/bin/mailer", "`mail_*`"),
];

/// These decide who may use sudo, how it asks for a password, and what it logs or says.
const CHANGE_NO_COMMAND: &str = "admin_flag always_query_group_plugin authenticate authfail_message \
    badpass_message case_insensitive_group case_insensitive_user compress_io fqdn group_plugin \
    ignore_audit_errors ignore_iolog_errors ignore_local_sudoers ignore_logfile_errors \
    ignore_unknown_defaults insults iolog_dir iolog_file iolog_flush iolog_group iolog_mode \
    iolog_user lecture lecture_file lecture_status_dir listpw log_allowed log_denied log_format \
    log_host log_passwords log_server_cabundle log_server_keepalive log_server_peer_cert \
    log_server_peer_key log_server_timeout log_server_verify log_servers log_year logfile \
    loglinelen long_otp_prompt mail_no_user mailfrom mailsub match_group_by_gid maxseq \
    netgroup_tuple noexec_file noninteractive_auth passprompt passprompt_override passprompt_regex \
    passwd_timeout passwd_tries path_info pwfeedback root_sudo rootpw runaspw syslog syslog_badpri \
    syslog_goodpri syslog_maxlen syslog_pid targetpw timestamp_timeout timestamp_type timestampdir \
    timestampowner tty_tickets use_netgroups verifypw visiblepw";

/// The manual's source has these for other systems, and Debian 12's sudo is built without them.
const NOT_BUILT: &str = "apparmor_profile limitprivs privs use_loginclass";

fn prepared() -> Host {
    let host = Host::running();
    let report = "echo $0 $PWD; id; umask; ulimit -a; : >${1:-/dev/null}\n";
    host.write_program("/usr/local/bin/job", &format!("#!/bin/bash\n{report}"));
    host.write_program("/usr/local/bin/by-env", &format!("#!/usr/bin/env bash\n{report}"));
    host.write_program("/usr/local/behind-a-link", &format!("#!/bin/sh\n{report}"));
    host.write_program("/usr/local/bin/editor", "#!/bin/bash\necho edited >>\"${!#}\"\n");
    host.write_program("/usr/local/bin/mailer", "#!/bin/sh\n: >/tmp/mailed\n");
    host.write("/etc/sudo.env", "PYTHONPATH=/opt/site\nLANGUAGE=en\n");
    host.root(
        "set -e; ln -s ../behind-a-link /usr/local/bin/linked; usermod -aG netops plain
        install -o netop /usr/local/bin/job /home/netop",
    )
    .ok();
    host.set_rules(RULES);
    host
}

fn set(host: &Host, setting: &str) {
    let script = format!(
        "digest=$(sha256sum </usr/local/bin/job | cut -c -64); echo {} | sed s/DIGEST/$digest/ >/etc/sudoers.d/x
        chmod 440 /etc/sudoers /etc/sudoers.d/x; visudo -c",
        quote(&format!("{ENTRIES}\nDefaults {setting}"))
    );
    host.root(&script).ok();
}

/// What the permitted commands print and do on a terminal, without the user's own name and ids.
fn result_for(host: &Host, user: &str, uid: &str) -> String {
    host.write("/etc/notes", "");
    let lines = PERMITTED.map(|line| format!("{line}; echo status $?")).join("\n");
    let ran = host.ssh(&format!("-tt {user}"), &format!("cd /etc; export EDITOR=editor\n{lines}"));
    let all = format!("{}{}", ran.ok(), host.read("/etc/notes"));
    all.replace("netops", "group").replace(user, "NAME").replace(uid, "ID")
}

fn explained(host: &Host, line: &str) -> Value {
    let explain = format!("sessionctl explain --json --cwd /etc --user netop -- {line}");
    host.root(&explain).json()["decision"].take()
}

fn about_sudo(host: &Host) -> String {
    host.root("sessionctl doctor | grep -E '^(warning|error) +sudo:'").out
}

/// Runs every setting that works, and calls `check` after the permitted commands of each.
fn each_works(host: &Host, mut check: impl FnMut(&str)) {
    for setting in WORK {
        set(host, setting);
        let expected = result_for(host, "plain", "61003");
        assert!(
            expected.contains("SUDO_USER=NAME") && expected.ends_with("edited\n"),
            "{expected}"
        );
        assert_eq!(result_for(host, "netop", "61001"), expected, "{setting}");
        check(setting);
        let ran = host.ssh("-tt netop", DENIED);
        assert_eq!(ran.out.matches("denied by policy").count(), 2, "{setting}: {ran:#?}");
        assert!(!host.exists("/tmp/ran"), "{setting}");
    }
}

#[test]
fn these_work_under_local_rules_as_explain_says() {
    let host = host!(prepared());
    each_works(&host, |setting| {
        assert_eq!(about_sudo(&host), "", "{setting}");
        for line in PERMITTED {
            assert_eq!(explained(&host, line), "allow", "{setting}: {line}");
        }
    });
}

#[test]
fn explain_finds_the_program_and_the_directory_that_sudo_will() {
    let host = host!(prepared());
    host.root("mkdir /usr/local/site; cp /bin/true /usr/local/site/job").ok();
    host.set_rules(
        "version: 2\nrules: [{match: {run_as: root, command: /usr/local/site/job, cwd: /var}, action: allow}]",
    );
    let path = "secure_path=/usr/local/site\\:/usr/local/bin";
    for (setting, expected) in
        [(path, "deny"), ("runcwd=/var", "deny"), (&format!("{path}, runcwd=/var"), "allow")]
    {
        set(&host, setting);
        assert_eq!(explained(&host, "sudo job"), expected, "{setting}");
        assert_eq!(host.ssh("netop", "sudo job").code == 0, expected == "allow", "{setting}");
    }
}

#[test]
fn a_script_that_starts_by_descriptor_can_be_confined() {
    let host = host!(prepared());
    host.set_rules(&RULES.replace("starts: [id]", "starts: [id], confine: { read: /var/log }"));
    set(&host, "fdexec=always");
    let ran = host.ssh("netop", "sudo job /tmp/ran");
    assert!(ran.out.contains("uid=0") && !host.exists("/tmp/ran"), "{ran:#?}");
}

#[test]
fn these_work_with_a_server_that_is_asked_once_about_each_line() {
    let host = host!(prepared());
    let _server = host.tacacs_server(4949);
    let permitted = "sudo (printenv|vi|job|by-env|linked)|sudoedit";
    set_policy(&host, json!({"deny": format!("^(?!$|/usr/bin/({permitted}))")}));
    let table = host.tacacs_table("127.0.0.1:4949");
    host.write(AUTHD_CONFIG, format!("tacacs.ask_about = 'typed'\n{table}"));
    host.restart_daemon();
    each_works(&host, |_| {});
    assert!(!json!(received(&host, 4949, "authorize")).to_string().contains("cmd=/usr/local"));
}

#[test]
fn doctor_names_these() {
    let host = host!(prepared());
    for (setting, said) in NAMED {
        set(&host, setting);
        let found = about_sudo(&host);
        assert!(found.contains(said) && found.lines().count() == 1, "{setting}: {found}");
        host.ssh("netop", DENIED);
        assert!(!host.exists("/tmp/ran") && !host.exists("/tmp/mailed"), "{setting}");
    }
}

#[test]
fn the_remedies_work_and_satisfy_doctor() {
    let host = host!(prepared());
    host.set_rules(&format!(
        "{RULES}\n  - {{match: {{command: mailer}}, action: allow}}\nenv: [HOME]"
    ));
    set(&host, "env_keep+=HOME, mail_always, mailerpath=/usr/local/bin/mailer");
    assert_eq!(host.ssh("netop", "sudo printenv HOME").ok(), "/home/netop");
    host.wait_for("test -e /tmp/mailed");
    assert_eq!(about_sudo(&host), "");
}

#[test]
fn no_setting_lets_the_user_choose_a_name() {
    let host = host!(prepared());
    for setting in ["!set_logname", "env_keep+=LOGNAME", "env_keep+=USER", "env_check+=USER"] {
        set(&host, setting);
        for line in [
            "LOGNAME=evil sudo",
            "USER=evil sudo",
            "unset USER; LOGNAME=evil sudo",
            "unset LOGNAME; USER=evil sudo",
            "LOGNAME=evil sudo --preserve-env=USER",
            "sudo LOGNAME=evil",
            "sudo USER=evil",
        ] {
            let ran = host.ssh("netop", &format!("{line} printenv LOGNAME USER"));
            let is_refused = ran.err.contains("the rule does not name that");
            assert!(is_refused || ran.ok() == "netop\nnetop", "{setting}: {line}: {ran:#?}");
        }
    }
}

#[test]
fn by_descriptor_a_link_does_not_lend_its_name_to_another_file() {
    let host = host!(prepared());
    set(&host, "fdexec=always\nnetop ALL=(ALL) NOPASSWD: /home/netop/links/*");
    host.write_program("/usr/local/bin/other", "#!/bin/sh\n: >/tmp/ran\n");
    host.by_hand("netop", "cd; mkdir links; ln -s /usr/local/bin/other links/job").ok();
    let line = "sudo /home/netop/links/job";
    host.ssh("netop", line).fails(1, "/usr/local/bin/other: denied by policy");
    let _server = host.tacacs_server(4949);
    set_policy(&host, json!({"deny": "^(?!$|/usr/bin/sudo .*job$)"}));
    let table = host.tacacs_table("127.0.0.1:4949");
    host.write(AUTHD_CONFIG, format!("tacacs.ask_about = 'typed'\n{table}"));
    host.restart_daemon();
    host.ssh("netop", line).fails(1, "/usr/local/bin/other: denied by policy");
    assert!(!host.exists("/tmp/ran"));
}

#[test]
fn the_tables_have_every_setting_of_the_manual() {
    let host = host!(Host::bare());
    let page = host.root("zcat /usr/share/man/man5/sudoers.5.gz").out;
    let Some((_, options)) = page.split_once(".Sh SUDOERS OPTIONS") else {
        return skip("sudoers(5)", "install sudo with its manual pages");
    };
    let (mut depth, mut in_manual) = (0, BTreeSet::new());
    for line in options.lines().take_while(|line| !line.starts_with(".Sh ")) {
        depth += i32::from(line.starts_with(".Bl")) - i32::from(line.starts_with(".El"));
        in_manual.extend(line.strip_prefix(".It ").filter(|_| depth == 1));
    }
    let tables = WORK
        .iter()
        .chain(NAMED.iter().map(|(setting, _)| setting))
        .chain([&CHANGE_NO_COMMAND, &NOT_BUILT]);
    let known = BTreeSet::from_iter(tables.flat_map(|text| text.split([' ', ',', '!', '+', '='])));
    assert!(in_manual.len() > 100, "{in_manual:?}");
    assert_eq!(Vec::from_iter(in_manual.difference(&known)), [&""; 0]);
}
