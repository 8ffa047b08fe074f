//! The roles in `packaging/roles`, against the real programs. `viewer` is the member of each role.

use crate::{
    host::{CONFIG, Host, Job, RULES, Ran, quote},
    terminal::Terminal,
};
use serde_json::{Value, json};

/// The sandbox has no systemd for systemctl to talk to.
const NO_SYSTEMD: &str = "not been booted with systemd";
const ROLES: &str = "/etc/session-wrapper/roles";

/// Installs the roles as `include` lists them, and puts `viewer` into `groups`.
pub fn host_with(include: &str, groups: &str) -> Host {
    let host = Host::running();
    host.root(&format!(
        r#"set -e; cp -r /run/project/packaging/roles {ROLES}
        echo 'viewer ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/viewer
        for group in {groups}; do groupadd -f $group; usermod -aG $group viewer; done
        for home in /home/{{viewer,netop}}; do echo old >$home/notes; chown --reference $home $home/notes; done
        cd /var/log; echo 'error: disk' >syslog; echo 'Failed password' >auth.log; echo 'error: fan' | gzip >syslog.2.gz
        chmod 640 syslog* auth.log; ln -s /etc/shadow link; touch wtmp btmp
        mkdir -p /usr/local/share/man/man1; printf '.TH LS 1\n.SH NAME\nls \\- list\n' >/usr/local/share/man/man1/ls.1"#
    ))
    .ok();
    let files = Vec::from_iter(include.split(' ').map(|role| format!("roles/{role}.yaml")));
    host.set_rules(&format!("version: 2\ninclude: [{}]", files.join(", ")));
    // Otherwise the daemon would keep the earlier rules, which permit everything.
    host.root("sessionctl check").ok();
    host
}

pub fn start_journal(host: &Host) {
    host.root(
        r"printf '[Journal]\nReadKMsg=no\nAudit=no\n' >/etc/systemd/journald.conf
        echo 0123456789abcdef0123456789abcdef >/etc/machine-id
        setsid /lib/systemd/systemd-journald </dev/null &>/dev/null &",
    )
    .ok();
    host.wait_for("echo link is down | systemd-cat -t demo; journalctl -t demo | grep down");
}

/// Returns the job that keeps traffic on the loopback interface.
fn prepare_network(host: &Host) -> Job {
    // FRR is not among the test tools, so only the verdict on vtysh is real.
    host.root(
        "set -e; install -d -g netops -m 750 /var/lib/captures; cp /bin/true /usr/local/bin/vtysh
        ip link add eth0 type bridge; ip link set eth0 up",
    )
    .ok();
    host.job("ping -qi 0.2 127.0.0.1")
}

pub fn start_nginx(host: &Host) {
    host.root(
        "set -e; rm -rf /var/www /etc/nginx/{sites-enabled,conf.d}/*; mkdir -p /var/www/html /var/log/nginx
        echo 'server { listen 127.0.0.1:80; root /var/www/html; }' >/etc/nginx/conf.d/site.conf
        echo welcome >/var/www/html/index.html; nginx; chmod 640 /var/log/nginx/*",
    )
    .ok();
}

/// Replaces the clusters in the sandbox with a new one, and starts it.
pub fn start_postgresql(host: &Host) {
    host.root(
        "set -e; mount -t tmpfs -o mode=755 tmpfs /var/lib/postgresql
        rm -rf /etc/postgresql/*; install -d -o postgres /var/lib/postgresql /var/backups/postgresql /run/postgresql
        version=$(ls /usr/lib/postgresql | sort -V | tail -n 1)
        pg_createcluster -p 5432 -o fsync=off $version main -- --no-sync
        pg_ctlcluster --skip-systemctl-redirect $version main start </dev/null &>/dev/null",
    )
    .ok();
}

/// Runs `line` in a login, and returns the audit records of that login too.
fn run(host: &Host, user: &str, line: &str) -> (Ran, Vec<Value>) {
    let before = host.records(&json!({})).len();
    let ran = host.ssh(user, line);
    (ran, host.records(&json!({})).split_off(before))
}

fn denials(records: &[Value]) -> Vec<String> {
    let denied = records.iter().filter(|record| record["decision"] == "deny");
    denied.map(|record| format!("{} {}", record["command"], record["args"])).collect()
}

/// Runs each entry of a role's `tests`. A command that is permitted must also succeed.
fn run_own_tests(host: &Host, role: &str) {
    let to_json = "import json, sys, yaml; print(json.dumps(yaml.safe_load(sys.stdin)['tests']))";
    let tests = host.root(&format!("python3 -c {} <{ROLES}/{role}.yaml", quote(to_json))).json();
    let mut failures = Vec::new();
    for test in tests.as_array().unwrap() {
        let command = test["run"].as_str().unwrap();
        let line = test["under"].as_str().unwrap_or(command);
        // `netop` is in `netops`, and in no other role's group.
        let user = if test["groups"].is_null() { "netop" } else { "viewer" };
        let (ran, records) = run(host, user, line);
        let has = |key: &str, value: &Value| records.iter().any(|record| record[key] == *value);
        let program = format!("/{}", command.split(' ').next().unwrap());
        let is_helper = |record: &Value| {
            record["command"].as_str().is_some_and(|path| path.ends_with(&program))
        };
        let worked = ran.code == 0 || ran.err.contains(NO_SYSTEMD);
        let is_as_expected = match test["expect"].as_str().unwrap() {
            "deny" => !denials(&records).is_empty(),
            _ => {
                worked
                    && denials(&records).is_empty()
                    && (test["rule"].is_null() || has("rule", &test["rule"]))
                    && (test["under"].is_null() || records.iter().any(is_helper))
            }
        };
        if !is_as_expected {
            failures.push(format!("{test}: {ran:?} {:?}", denials(&records)));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Runs each line of `script`, which must succeed without a denial. The text after ` => ` must be
/// in its output. Nothing else may appear on standard error.
pub fn work(host: &Host, script: &str) {
    let mut failures = Vec::new();
    for step in script.lines().map(str::trim) {
        let (line, expected) = step.split_once(" => ").unwrap_or((step, ""));
        let (ran, records) = run(host, "viewer", &format!("set -eo pipefail; {line}"));
        let denied = denials(&records);
        if ran.code != 0 || !ran.err.is_empty() || !ran.out.contains(expected) || !denied.is_empty()
        {
            failures.push(format!("{step}: {ran:?} {denied:?}"));
        }
    }
    let total = script.lines().count();
    println!("{} of {total} lines failed", failures.len());
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Asserts that the rules permit each line, and that its confinement then stops it.
fn assert_confined(host: &Host, lines: &[&str]) {
    for line in lines {
        let (ran, records) = run(host, "viewer", line);
        let causes = ["Permission denied", "Read-only file system", "Operation not permitted"];
        let is_stopped = ran.code != 0 && causes.iter().any(|cause| ran.err.contains(cause));
        assert!(is_stopped && denials(&records).is_empty(), "{line}: {ran:#?}");
    }
}

const LOOKING_AROUND: &str = r#"uptime; w; free -h; df -h /tmp => Filesystem
    tmux new -d -s work 'sed -n 1p notes; sleep 600'; until tmux capture-pane -p | grep old; do sleep 0.1; done; tmux kill-server
    lsblk >/dev/null; lscpu; findmnt /tmp => tmpfs
    last -n 5 => wtmp begins
    ps aux --sort -rss | awk '{print $1}' | sort | uniq -c => root
    top -bn1 | sed -n 1p => load average
    ip -j addr | jq -r '.[0].ifname' => lo
    ss -tln => :22
    sha256sum /etc/passwd >sums; sha256sum -c sums => OK
    dpkg -l | grep openssh-server => ii
    dpkg -S /usr/bin/jq; dpkg -L jq => /usr/bin/jq
    apt list --installed bash 2>&1 => installed
    find /etc/skel -type f | xargs wc -l => total
    diff <(sort /etc/passwd) <(sort -r /etc/passwd | tac)
    seq 200000 | sort -S 100k -n | tail -n 1 => 200000
    gzip -c notes >notes.gz; zcat notes.gz; zgrep -c old notes.gz; file notes.gz => gzip compressed
    tar cz notes | tar tz => notes
    man ls => list
    sessionctl list => as yourself"#;

const KEEPING_NOTES: &str = r#"mkdir -p cases/1; echo 'disk is full' | tee cases/1/notes; cp notes cases/; mv cases/notes cases/old
    sed -i s/full/fine/ cases/1/notes; chmod 600 cases/1/notes; cat cases/1/notes => disk is fine
    vim -es -c 's/fine/new/' -c wq cases/1/notes; cat cases/1/notes => disk is new
    tar czf cases.tgz cases; find cases -name old -exec rm {} +; rm -r cases; tar xzvf cases.tgz => cases/old"#;

#[test]
fn the_base_role_looks_around_and_confines_nothing() {
    let host = host!(host_with("base", "users"));
    run_own_tests(&host, "base");
    work(&host, LOOKING_AROUND);
    work(
        &host,
        "sed -i s/old/new/ notes; cat notes => new\n/usr/sbin/service cron status >/dev/null || (($? == 3))",
    );
    assert!(
        host.ssh("viewer", "GREP='rm notes' zgrep x /dev/null").err.contains("denied by policy")
    );
    assert!(host.records(&json!({"confined": true})).is_empty());
}

#[test]
fn the_developer_runs_anything_as_themselves_and_nothing_as_another_user() {
    let host = host!(host_with("developer", "developers"));
    run_own_tests(&host, "developer");
    host.install_sudo_rs();
    run_own_tests(&host, "developer");
    work(
        &host,
        "echo 'int main(void) { return 0; }' >own.c; make -s own; ./own; ln -s /usr/bin/sudo please",
    );
    host.record(json!({"command": "/home/viewer/own", "rule": "anything-as-oneself"}));
    for line in ["EDITOR=true ./please -e /etc/motd", "(exec -a sudoedit sudo /etc/motd)"] {
        host.ssh("viewer", line).fails(126, "denied by policy");
    }
}

#[test]
fn own_files_are_edited_and_transferred() {
    let host = host!(host_with("base helpdesk own-files", "own-files"));
    run_own_tests(&host, "own-files");
    work(&host, KEEPING_NOTES);
    work(
        &host,
        "git init -q r; cp notes r; cd r; git add .; git -c user.name=n -c user.email=n@example.net commit -qm first
        git clone -q r s; git -C s log --oneline => first",
    );
    host.root("echo sent >/root/file; chmod 640 /root/file").ok();
    for (client, name) in [("scp -p", "a"), ("scp -Op", "b"), ("rsync -p", "c")] {
        let remote = format!("viewer@localhost:{name}");
        let both_ways = format!("cd; {client} file {remote} && {client} {remote} back-{name}");
        let ran = host.root(&format!("{both_ways} && stat -c %a back-{name} && cat back-{name}"));
        assert_eq!((ran.ok(), &*ran.err), ("640\nsent", ""), "{client}");
        assert_ne!(host.root(&format!("{client} ~/file netop@localhost:")).code, 0);
    }
    host.root(
        r"printf 'mkdir in\nput /root/file in\nrename in/file in/d\n' | sftp -b - viewer@localhost",
    )
    .ok();
    assert_eq!(host.read("/home/viewer/in/d"), "sent\n");
    host.root("install -D -o viewer -m 600 ~/.ssh/id_ed25519 ~viewer/.ssh/id_ed25519").ok();
    work(&host, "scp notes plain@localhost:one; rsync plain@localhost:one two; cat two => new");
    host.root(
        "set -e; cd; git clone -q viewer@localhost:r; cd r; git push -q origin HEAD:refs/heads/pushed
        git archive --remote viewer@localhost:r pushed | tar t notes",
    )
    .ok();
    work(
        &host,
        r#"git config --global user.name n; git config --global user.email n@example.net; git -C r branch => pushed
        git clone -q viewer@localhost:r t; git -C t push -q origin HEAD:refs/heads/again
        git -C t -c gpg.format=ssh -c user.signingKey=~/.ssh/id_ed25519 commit -qS --allow-empty -m a; git -C t cat-file -p HEAD => SSH SIGNATURE
        gpg -q --batch --passphrase '' --quick-gen-key 'n <n@example.net>' ed25519 2>/dev/null
        git -C t commit -qS --allow-empty -m b; git -C t verify-commit HEAD 2>&1; gpgconf --kill all => Good signature"#,
    );

    let terminal = Terminal::login(&host, "editor", "viewer");
    terminal.enter("nano notes; echo nano=$?");
    terminal.expect("Read 1 line");
    terminal.tmux("send-keys x C-s C-x");
    terminal.expect("nano=0");
    assert_eq!(host.read("/home/viewer/notes"), "xnew\n");
}

const READING_LOGS: &str = "sudo tail -n 20 /var/log/syslog /var/log/auth.log => Failed password
    sudo less /var/log/syslog => error: disk
    sudo zgrep -h error /var/log/syslog* => error: fan
    sudo zcat /var/log/syslog.2.gz | less => error: fan
    sudo grep -rl 'Failed password' /var/log => auth.log
    cd /var/log; sudo grep -B2 -e disk -e fan --color=never syslog => disk
    sudo find /var/log -name '*.gz' -mtime -30 => syslog.2.gz
    sudo ls -lhtr /var/log; sudo du -sh /var/log => syslog
    timeout 60 sudo cat /var/log/syslog >>incident; cat incident => disk
    sudo journalctl -b -t demo --since '1 hour ago' => link is down
    sudo journalctl -t demo -n 1 -o json | jq .MESSAGE => link is down
    sudo ss -tlnp => sshd
    ping -c 1 127.0.0.1 => 1 received";

const BEYOND_THE_LOGS: [&str; 4] = [
    "sudo cat /etc/shadow",
    "sudo tail /var/log/link",
    "sudo grep -f /etc/shadow /var/log/syslog",
    "sudo find /var/log/syslog -delete",
];

#[test]
fn the_helpdesk_reads_logs_and_nothing_else() {
    let host = host!(host_with("helpdesk own-files", "helpdesk own-files"));
    start_journal(&host);
    run_own_tests(&host, "helpdesk");
    work(&host, &[LOOKING_AROUND, KEEPING_NOTES, READING_LOGS, "sudo lastb => btmp"].join("\n"));
    assert_confined(&host, &BEYOND_THE_LOGS);
    host.ssh("viewer", "sudo journalctl --rotate; sudo journalctl -n 1 --cursor-file /etc/cursor");
    assert!(!host.exists("/etc/cursor"));
    assert_eq!(host.root("ls /run/log/journal/*").ok(), "system.journal");

    let terminal = Terminal::login(&host, "pager", "viewer");
    terminal.enter("tmux new 'sudo less /var/log/syslog'; echo tmux=$?");
    terminal.expect("error: disk");
    terminal.enter(":e /etc/shadow");
    terminal.expect("/etc/shadow: Permission denied");
    terminal.tmux("send-keys Enter q");
    terminal.expect("tmux=0");
    host.root("seq 300 | systemd-cat").ok();
    host.wait_for("journalctl -o cat | grep -x 300");
    terminal.enter("sudo journalctl -b");
    terminal.expect("lines 1-");
    terminal.tmux("send-keys : e");
    terminal.expect("Command not available");
}

#[test]
fn the_network_operator_configures_and_captures() {
    let host = host!(host_with("network-operator own-files", "netops own-files"));
    let _traffic = prepare_network(&host);
    start_journal(&host);
    run_own_tests(&host, "network-operator");
    let networking =
        "sudo ip link add br1 type bridge; sudo ip link set br1 mtu 1400; sudo ip link set br1 up
        sudo ip addr add 203.0.113.1/24 dev br1; ip -br addr => 203.0.113.1
        sudo ip route add 10.9.0.0/16 via 203.0.113.2; sudo ip route show => 10.9.0.0/16
        sudo ip -s link show br1; sudo ip neigh flush dev br1 => mtu 1400
        sudo ip link del br1
        sudo tcpdump -D => lo
        sudo tcpdump -ni any -c 2 icmp 2>&1 => ICMP echo
        sudo tcpdump -i lo -c 2 -w /var/lib/captures/a.pcap icmp 2>&1 => 2 packets captured
        sudo tcpdump -nr /var/lib/captures/a.pcap 2>&1 => ICMP echo
        cp /var/lib/captures/a.pcap .; sudo rm /var/lib/captures/a.pcap
        sudo tcpdump -i lo -c 1 -w - icmp 2>/dev/null >b.pcap; file b.pcap => pcap capture";
    work(&host, &[LOOKING_AROUND, KEEPING_NOTES, READING_LOGS, networking].join("\n"));
    assert_confined(&host, &BEYOND_THE_LOGS);
    host.write("/etc/other.pcap", "");
    assert_confined(
        &host,
        &[
            "sudo tcpdump -i lo -c 1 -w /etc/other.pcap",
            "sudo tcpdump -r /etc/shadow",
            "sudo rm /etc/other.pcap",
        ],
    );
}

#[test]
fn the_web_operator_publishes_and_cannot_change_the_configuration() {
    let host = host!(host_with("web-operator own-files", "webops own-files"));
    start_nginx(&host);
    run_own_tests(&host, "web-operator");
    let is_ready =
        || !host.root("sessionctl doctor").out.contains("www-data cannot write to /var/www");
    assert!(!is_ready());
    host.root("chown www-data /var/www").ok();
    assert!(!is_ready());
    host.root("chown -R www-data: /var/www").ok();
    assert!(is_ready());
    let publishing = "curl -sS http://127.0.0.1/ => welcome
        mkdir site; echo second >site/index.html; tar czf site.tgz site
        sudo -u www-data cp -a /var/www/html /var/www/html.bak-1
        sudo -u www-data rsync -rI --delete site/ /var/www/html/; curl -sS http://127.0.0.1/ => second
        sudo -u www-data tar xzf site.tgz -C /var/www/html; curl -sS http://127.0.0.1/site/ => second
        sudo -u www-data sed -i s/second/third/ /var/www/html/index.html; curl -sS http://127.0.0.1/ => third
        echo closed | sudo -u www-data tee /var/www/html/notice.txt; sudo -u www-data vim -es -c s/closed/open/ -c wq /var/www/html/notice.txt
        sudo -u www-data chmod -R o-rwx /var/www/html; curl -sS http://127.0.0.1/notice.txt => open
        sudo -u www-data ln -s html /var/www/current; sudo -u www-data find /var/www -name '*.bak-*' -prune -exec rm -r {} +
        curl -sI http://127.0.0.1/missing; sudo grep -r missing /var/log/nginx => 404
        sudo tail /var/log/nginx/access.log /var/log/nginx/error.log => No such file
        sudo zgrep -h GET /var/log/nginx/* | awk '{print $9}' | sort | uniq -c => 200
        sudo less /var/log/nginx/access.log => curl
        less /etc/nginx/nginx.conf; sudo nginx -T 2>&1 => test is successful
        sudo nginx -s reload 2>&1; sudo ss -tlnp => nginx";
    work(&host, &[LOOKING_AROUND, KEEPING_NOTES, publishing].join("\n"));
    assert_confined(
        &host,
        &[
            "sudo cat /var/log/auth.log",
            "sudo find /var/www -fprint /var/www/list",
            "sudo -u www-data sed -i s/:80/:81/ /etc/nginx/conf.d/site.conf",
            "sudo -u www-data tee /var/log/nginx/access.log",
            "sudo -u www-data chmod u+s /var/www/html/index.html",
        ],
    );
    assert_eq!(host.root("find /var/www ! -user www-data").ok(), "");
}

#[test]
fn no_role_writes_as_root_but_for_captures_and_the_one_that_says_so() {
    let host = host!(host_with("*", "helpdesk netops webops dba own-files"));
    let report = host.root("sessionctl check");
    let writing =
        Vec::from_iter(report.ok().lines().filter(|line| line.contains("that root owns")));
    assert!(
        writing.len() == 2 && writing.iter().all(|line| line.contains("/var/lib/captures")),
        "{report:#?}"
    );
    for line in [
        "ss -D notes",
        "ss --diag=notes",
        "sudo ss -tD notes",
        r#"sudo -u postgres sh -c '"/usr/lib/postgresql/15/bin/pg_dump" -V; echo ran'"#,
        r#"sudo -u postgres sh -c '"/usr/lib/postgresql/15/bin/pg_dump" "$(echo ran >&2)"'"#,
        r#"sudo -u postgres sh -c $'"/usr/lib/postgresql/15/bin/pg_dump" -V\necho ran'"#,
    ] {
        let ran = host.ssh("viewer", line);
        assert!(ran.err.contains("denied by policy") && ran.out.is_empty(), "{line}: {ran:#?}");
    }
    assert_eq!(host.read("/home/viewer/notes"), "old\n");
}

#[test]
fn the_postgresql_administrator_has_a_pager_and_no_shell() {
    let host = host!(host_with("postgresql-administrator own-files", "dba own-files"));
    start_postgresql(&host);
    run_own_tests(&host, "postgresql-administrator");
    let administering = "pg_lsclusters => 5432
        pg_isready => accepting connections
        sudo -u postgres createuser app; sudo -u postgres createdb -O app stock; sudo -u postgres psql -l => stock
        echo 'create table item as select 42 as id' >new.sql; sudo -u postgres psql -f new.sql stock => SELECT 1
        sudo -u postgres pg_dump stock | gzip >stock.sql.gz; zgrep TABLE stock.sql.gz => item
        sudo -u postgres pg_dump -Fc -f /var/backups/postgresql/stock.dump stock
        sudo -u postgres pg_dumpall >all.sql; grep TABLE all.sql => item
        sudo -u postgres pg_restore -d shop /var/backups/postgresql/stock.dump; sudo -u postgres psql -c 'table item' shop => 42
        sudo -u postgres vacuumdb -z shop; sudo -u postgres reindexdb shop; sudo -u postgres dropdb stock
        sudo -u postgres psql -c \"alter system set work_mem = '8MB'\" -c 'select pg_reload_conf()'
        sudo -u postgres sed -i '$a local shop app peer' /etc/postgresql/*/main/pg_hba.conf
        sudo -u postgres tail -n 1 /etc/postgresql/*/main/pg_hba.conf => shop app
        sudo -u postgres less /var/log/postgresql/*.log => ready to accept
        sudo -u postgres zgrep -c ready /var/log/postgresql/*";
    work(&host, &[LOOKING_AROUND, KEEPING_NOTES, administering].join("\n"));
    assert_confined(
        &host,
        &["sudo -u postgres cp notes /var/log/postgresql", "sudo cat /var/log/syslog"],
    );

    let terminal = Terminal::login(&host, "psql", "viewer");
    terminal.enter("sudo -u postgres psql; echo psql=$?");
    terminal.expect("postgres=#");
    terminal.enter(r"select 'row ' || generate_series(1, 500) \g");
    terminal.expect("row 90");
    assert!(!terminal.screen().contains("row 500"));
    terminal.enter("!id");
    terminal.expect("denied by policy");
    terminal.tmux("send-keys Enter q");
    terminal.expect("postgres=#");
    terminal.enter(r"\o /var/log/postgresql/file");
    terminal.expect("Read-only file system");
    terminal.enter(r"\q");
    terminal.expect("psql=0");
    assert!(!terminal.screen().contains("could not"), "{}", terminal.screen());

    // As the role's header says, the server runs a superuser's command outside the login.
    let copy = "copy (select 1) to program 'dd of=/var/lib/postgresql/file'";
    host.ssh("viewer", &format!("sudo -u postgres psql -c \"{copy}\"")).ok();
    assert_eq!(host.read("/var/lib/postgresql/file"), "1\n");
    assert!(host.records(&json!({"command": "/usr/bin/dd"})).is_empty());

    // After the step in the role's header, no link can be planted for pg_ctlcluster, and all else works.
    host.root(&format!("sed -n 's/^#   //p' {ROLES}/postgresql-administrator.yaml | sh -e")).ok();
    assert_confined(
        &host,
        &[
            "sudo -u postgres mkdir /etc/postgresql/$(ls /etc/postgresql)/other",
            "sudo -u postgres cp -s /dev/null /etc/postgresql/$(ls /etc/postgresql)/main/log",
            "sudo -u postgres rm /etc/postgresql/*/main/postgresql.conf",
        ],
    );
    work(&host, "echo '# a' | sudo -u postgres tee -a /etc/postgresql/*/main/pg_hba.conf");

    // Without systemd, a server that a member restarts stays in their login.
    work(
        &host,
        "sudo pg_ctlcluster $(ls /etc/postgresql) main restart </dev/null &>restart.log; pg_isready => accepting
        sudo service postgresql restart </dev/null &>restart.log; sudo service postgresql status => online",
    );
    host.ssh("viewer", &format!("sudo -u postgres psql -c \"{copy}\"")).fails(1, "not executable");
}

fn lines_for<'a>(day: &'a str, job: &str) -> impl Iterator<Item = &'a str> {
    day.lines().filter_map(move |line| line.strip_prefix(job)?.strip_prefix('|'))
}

/// Runs the lines of a day's work that are for `job`, and returns those that are denied or fail.
fn failures_of(host: &Host, day: &str, job: &str) -> Vec<String> {
    let fails = |line: &&str| {
        let (ran, records) = run(host, "viewer", line);
        let is_broken = (ran.code != 0 && !ran.err.contains(NO_SYSTEMD))
            || ran.err.contains("No such file")
            || !denials(&records).is_empty();
        is_broken.then(|| eprintln!("{line}: {ran:?} {:?}", denials(&records))).is_some()
    };
    lines_for(day, job).filter(fails).map(String::from).collect()
}

const DAYS: [&str; 3] = [
    include_str!("../data/work-day-1.txt"),
    include_str!("../data/work-day-2.txt"),
    include_str!("../data/work-day-3.txt"),
];

/// The lines for `job` that have one of `texts`.
fn lines_with<'a>(day: &'a str, job: &str, texts: &[&str]) -> Vec<&'a str> {
    lines_for(day, job).filter(|line| texts.iter().any(|text| line.contains(text))).collect()
}

#[test]
fn days_of_web_work_are_denied_only_writing_as_root_and_keys() {
    let host = host!(host_with("*", "webops"));
    start_nginx(&host);
    host.root(
        "set -e; echo 'GET / 404 0' | gzip >/var/log/nginx/access.log.2.gz; curl -s http://127.0.0.1/missing
        openssl req -x509 -newkey ed25519 -nodes -subj /CN=site -keyout /dev/null -out /etc/ssl/certs/site.pem",
    )
    .ok();
    for day in DAYS {
        let places = ["/etc/nginx/", "/var/www/html/", "/var/www/shop", "/etc/ssl/private"];
        let expected = lines_with(day, "web", &places);
        assert_eq!(failures_of(&host, day, "web"), expected);
    }
}

#[test]
fn days_of_database_work_and_development_are_denied_only_writing_as_root() {
    for (job, group) in [("dba", "dba"), ("dev", "developers")] {
        let host = host!(host_with("*", group));
        host.write(CONFIG, "[[match]]\ngroup = 'developers'\ndebuggers = true");
        start_postgresql(&host);
        host.root(
            r#"set -e; mount -t tmpfs -o mode=755 tmpfs /srv; cd /tmp; git init -qb main app; cd app; mkdir scripts
            printf '#include <stdio.h>\nint main(void) { puts("hello"); }\n' >hello.c; echo 'import os' >test_app.py
            printf 'hello:\ntest: hello\n\t./hello\nclean:\n\trm -f hello\n' >Makefile
            printf '#!/bin/sh\ngrep -c main hello.c\n' | install /dev/stdin scripts/lint.sh
            git add .; git -c user.name=n -c user.email=n@example.net commit -qm first
            git clone -q --bare . /srv/app.git; chown -R viewer /srv/app.git"#,
        )
        .ok();
        for day in DAYS {
            let day = &day
                .replace(" 15 ", " $(ls /etc/postgresql) ")
                .replace("/15/", "/*/")
                .replace("-15-", "-*-");
            let expected = lines_with(day, job, &["sudo tee", "sudo sed -i"]);
            assert_eq!(failures_of(&host, day, job), expected);
            host.root("rm -rf ~viewer/app; runuser -u postgres -- sh -c 'dropdb --if-exists shop'")
                .ok();
        }
    }
}

#[test]
fn two_roles_give_what_both_give_in_any_order() {
    let mut roles = [
        "helpdesk",
        "network-operator",
        "web-operator",
        "postgresql-administrator",
        "developer",
        "own-files",
    ]
    .to_vec();
    roles.push("package-maintainer-amounts-to-root");
    let groups = "helpdesk netops webops dba developers own-files packagers";
    for _ in 0..2 {
        let host = host!(host_with(&roles.join(" "), groups));
        host.root(
            r"set -e; mkdir -p /var/{www,lib/postgresql} /tmp/one/DEBIAN; echo private | install -m 600 /dev/stdin /var/www/a
            cp -p /var/www/a /var/lib/postgresql; cd /tmp/one
            printf 'Package: one\nVersion: 1\nArchitecture: all\nMaintainer: Nobody <nobody@example.net>\nDescription: a test\n' >DEBIAN/control
            printf '#!/bin/sh -e\ngrep -c ^root: /etc/shadow; sed -i s/a/b/ /var/www/a\n' | install /dev/stdin DEBIAN/postinst
            dpkg-deb --build /tmp/one",
        )
        .ok();
        work(
            &host,
            "sudo zgrep -hc . /var/log/syslog /var/www/a /var/lib/postgresql/a | tr -d '\\n' => 111
            sudo DEBIAN_FRONTEND=noninteractive dpkg -i /tmp/one.deb; sudo cat /var/www/a => privbte
            sudo dpkg -P one; python3 -c pass",
        );
        assert_confined(&host, &["sudo cat /etc/shadow"]);
        let explained = host.root("sessionctl explain --user viewer -- sudo cat x");
        assert!(["/var/www", "/run/log/journal"].iter().all(|dir| explained.ok().contains(dir)));
        // Each role's own tests pass beside the others too, as far as they expect a permission.
        let all_tests = "import glob, json, yaml
roles = [yaml.safe_load(open(path)) for path in glob.glob('/etc/session-wrapper/roles/*') if 'investigator' not in path]
tests = [test | {'groups': GROUPS.split()} for role in roles for test in role['tests'] if test['expect'] == 'allow']
print('\\ntests:', json.dumps([{key: test[key] for key in test if key != 'rule'} for test in tests]))";
        let all_tests = all_tests.replace("GROUPS", &format!("'{groups}'"));
        host.root(&format!("python3 -c {} >>{RULES} && sessionctl check", quote(&all_tests))).ok();
        roles.reverse();
    }
}

#[test]
fn a_role_of_the_last_release_that_a_site_has_kept_still_loads() {
    let host = host!(host_with("*", "own-files"));
    for kept in ["base", "own-files"] {
        host.root(&format!(
            "cp /run/project/packaging/roles/* {ROLES}; cp /run/project/tests/data/release-0.3/roles/{kept}.yaml {ROLES}; sessionctl check"
        ))
        .ok();
    }
}
