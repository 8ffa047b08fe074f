//! A rule with `run_as` permits only those lines of sudo that do nothing but run a command.

use crate::host::{Host, quote};
use serde_json::Value;

const RULES: &str = "version: 2
rules:
  - { match: { run_as: root, command: whoami }, action: allow }
  - { match: { command: [editor-mark, /home/netop/*] }, action: allow }
  - { match: { command: sudoedit, args: /var/open/* }, action: allow }
";

/// The editor leaves a copy of each file that it is given in /tmp/seen.
fn prepared() -> Host {
    let host = Host::running();
    host.write_program(
        "/usr/local/bin/editor-mark",
        "#!/bin/bash\nfor file; do [[ -f $file ]] && echo \"$(<\"$file\")\"; done >>/tmp/seen; :\n",
    );
    host.root("set -e; mkdir /var/open /var/closed; cd /var/closed; umask 077; echo secret | tee key >a=b
        echo open >../open/x; printf '#!/usr/bin/sudoedit key\\n' | install -o netop /dev/stdin ~netop/script").ok();
    host.set_rules(RULES);
    host
}

fn check_that_none_edits(host: &Host, lines: &[&str]) {
    for line in lines {
        let line = format!("cd /var/closed; export SUDO_EDITOR=/usr/local/bin/editor-mark; {line}");
        // Without this, a denial of the same line would prove nothing.
        let control = host.ssh("plain", &line);
        assert!(host.read("/tmp/seen").contains("secret"), "{line}: {control:#?}");
        host.root("rm /tmp/seen").ok();
        let ran = host.ssh("netop", &line);
        ran.fails(126, "sudoedit: denied by policy");
        assert!(!host.exists("/tmp/seen"), "{line}");
    }
}

#[test]
fn no_spelling_makes_the_original_sudo_edit() {
    let host = host!(prepared());
    let lines = [
        "SHELL=/usr/bin/sudoedit sudo -s key",
        "SHELL=sudoedit sudo -n --shell key",
        "/home/netop/script",
    ];
    host.root("chmod 755 ~netop; echo 'Defaults !sudoedit_checkdir' >/etc/sudoers.d/x").ok();
    check_that_none_edits(&host, &lines);
}

#[test]
fn no_spelling_makes_sudo_rs_edit() {
    let host = host!(prepared());
    host.install_sudo_rs();
    check_that_none_edits(
        &host,
        &[
            "sudo sudoedit-rs key",
            "sudo sudoedit/. key",
            "sudo - -e key",
            "sudo ./a=/sudoedit key",
            "exec -a sudoedit/. sudo key",
            "sudoedit ./a=b /var/open/x",
        ],
    );
    host.ssh("netop", "SUDO_EDITOR=/usr/local/bin/editor-mark sudoedit /var/open/x").ok();
    assert_eq!(host.read("/tmp/seen"), "open\n");
}

#[test]
fn ordinary_lines_keep_their_exit_status_and_odd_ones_need_a_rule_for_sudo() {
    let host = host!(prepared());
    let statuses = [
        ("sudo whoami", 0),
        ("sudo -nH -u root -- /usr/bin/whoami", 0),
        ("sudo --user=#0 --non-int -p '' LANG=C whoami", 0),
        ("sudo -k; sudo -v; sudo -l whoami; sudo -V && sudo -h", 0),
        ("sudo", 1),
        ("sudo date", 1),
        ("sudo -s", 1),
        ("sudo -s whoami", 1),
        ("sudo -i whoami", 1),
        ("sudo A=b whoami", 1),
        ("sudo -u plain whoami", 126),
        ("sudo -P whoami", 126),
        ("sudo a.b=c whoami", 126),
        ("sudo - whoami", 126),
    ];
    for (line, status) in statuses {
        let ran = host.ssh("netop", line);
        assert_eq!(ran.code, status, "{line}: {ran:#?}");
    }
    host.set_rules(&format!("{RULES}  - {{ match: {{ command: sudo }}, action: allow }}"));
    assert_eq!(host.ssh("netop", "sudo -P whoami").ok(), "root");
    host.ssh("netop", "sudo a.b=c whoami").fails(1, "a.b is set");
}

const OPTIONS: &str = "-n -H -E -k -S -b -s -i -e -l -N -ne -nH -u|root -u|viewer -uviewer -u|#0 \
    -u|#61002 -u=root --user=viewer --user|viewer --us|viewer -p|-e -p|-- -pe --prompt|-e --prompt=-- \
    -D|/var -T|5 -g|adm -h|sandbox --edit --ed --shell --login --preserve-env --preserve-env=A \
    --preserve-env=A,B --preserve-env=A=1 --stdin=x -- - -- - A=b A=-e _=x 1=x é=x a.b=c ./a=b =x A=sudoedit";
const COMMANDS: &str = "show show show show show show ./show /usr/local/bin/show f -e - A=b a.b=c ./a=b \
    =x sudoedit ./sudoedit sudoedit/ sudoedit/. sudoedit-rs /usr/bin/sudoedit ./a=/sudoedit a=/sudoedit \
    SUDOEDIT lt-sudoedit list";
const NAMES: &str = "sudo sudo sudo sudo sudo sudo sudo sudo sudo sudo sudo-rs sudo.ws sudoedit \
    sudoedit-rs lt-sudoedit visudo-edit please";
const SHELLS: &str =
    "/usr/local/bin/show /usr/local/bin/show /usr/bin/sudoedit sudoedit ./sudoedit-rs /bin/sh";

fn generated_line(rng: &mut fastrand::Rng) -> String {
    let pick = |rng: &mut fastrand::Rng, from: &'static str| {
        let choices: Vec<&str> = from.split(' ').collect();
        choices[rng.usize(..choices.len())]
    };
    let (shell, name) = (pick(rng, SHELLS), pick(rng, NAMES));
    let mut words: Vec<&str> =
        (0..rng.usize(..4)).flat_map(|_| pick(rng, OPTIONS).split('|')).collect();
    words.push(pick(rng, COMMANDS));
    words.extend((0..rng.usize(..3)).map(|_| pick(rng, "f f -e A=b sudoedit --")));
    let words: Vec<String> = words.into_iter().map(quote).collect();
    format!("A=1 SHELL={shell} /usr/local/names/{name} {}", words.join(" "))
}

/// Runs seeded lines through the real `sudo`, unsupervised, and checks our parser against it.
fn compare_with(host: &Host, sudo: &str) {
    const LINES: usize = 700;
    host.write_program(
        "/usr/local/bin/show",
        "#!/bin/sh\nIFS=' '; echo \"$(id -un) ${0##*/} $*\"\n",
    );
    host.write_program("/usr/local/bin/editor", "#!/bin/sh\necho EDITED\n");
    // Every word that could be taken for the command is a program that says so.
    host.root(&format!(
        "set -e; mkdir /usr/local/names /var/work /var/work/a=; cd /var/work; echo x >f
        for name in {NAMES}; do ln -sf {sudo} /usr/local/names/$name; done
        for name in show f -e - A=b a.b=c a=b =x _=x 1=x viewer root SUDOEDIT lt-sudoedit list --; do
            [ $name = show ] || cp /usr/local/bin/show /usr/local/bin/$name; [ $name = f ] || cp /usr/local/bin/show ./$name
        done
        echo 'plain ALL=(ALL:ALL) CWD=* NOPASSWD: ALL' >/etc/sudoers.d/x"
    ))
    .ok();
    host.write(
        "/tmp/rules.yaml",
        "version: 2\nrules:\n- { match: { command: [sudoedit, '*/sudoedit'] }, action: deny }\n\
         - { match: { run_as: '*' , command: ['~^/usr/local/bin/[^s]', show, '/var/*', sh, bash], env: { '*': '*' } }, action: allow }",
    );
    let mut rng = fastrand::Rng::with_seed(19);
    let lines: Vec<String> = (0..LINES).map(|_| generated_line(&mut rng)).collect();
    let script = |form: &dyn Fn(&str) -> String| {
        "cd /var/work; export SUDO_EDITOR=/usr/local/bin/editor\n".to_owned()
            + &String::from_iter(lines.iter().map(|line| form(line)))
    };
    host.write(
        "/tmp/real",
        script(&|line| format!("echo \"$({line} </dev/null 2>/dev/null | tr '\\n' '|')\"\n")),
    );
    let explain = "sessionctl explain --json --policy /tmp/rules.yaml --user plain --";
    host.write("/tmp/ours", script(&|line| format!("{explain} {line} 2>/dev/null || echo null\n")));
    let (real, ours) = (host.by_hand("plain", "bash /tmp/real"), host.root("bash /tmp/ours"));
    assert_eq!((real.out.lines().count(), ours.out.lines().count()), (LINES, LINES));

    let (mut edits, mut agreed) = (0, 0);
    for ((line, real), ours) in lines.iter().zip(real.out.lines()).zip(ours.out.lines()) {
        let ours: Value = serde_json::from_str(ours).unwrap();
        let of_sudo = ours["after"].get(0).unwrap_or(&ours);
        // `null` means that the command does not exist, although sudo's line was permitted.
        let is_plain = ours.is_null() || of_sudo["rule"] == "run_as";
        edits += usize::from(real.contains("EDITED"));
        assert!(!(is_plain && real.contains("EDITED")), "{line} edits: {ours}");
        let has_run = real.starts_with("root ") || real.starts_with("viewer ");
        let is_followed = !ours["notes"].to_string().contains("goes on to run cannot be known");
        if is_plain && has_run && is_followed {
            let subject = ours["subject"].as_str().unwrap_or_default().replace('\'', "");
            let (path, args) = subject.split_once(' ').unwrap_or((&subject, ""));
            let (user, name) =
                (ours["run_as"].as_str().unwrap_or_default(), path.rsplit('/').next().unwrap());
            assert_eq!(real, format!("{user} {name} {args}|"), "{line}: {ours}");
            agreed += 1;
        }
    }
    eprintln!(
        "{sudo}: of {LINES} lines, {edits} edited, and {agreed} plain ones ran the command that we read"
    );
    assert!(edits >= 30 && agreed >= 70, "the lines prove too little: {edits}, {agreed}");
}

#[test]
fn whatever_we_call_plain_makes_the_original_sudo_run_just_what_we_read() {
    compare_with(&host!(Host::bare()), "/usr/bin/sudo");
}

#[test]
fn whatever_we_call_plain_makes_sudo_rs_run_just_what_we_read() {
    let host = host!(Host::bare());
    host.install_sudo_rs();
    compare_with(&host, "/usr/local/bin/sudo");
}
