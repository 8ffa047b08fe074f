//! Within its grants, a confined program gives the same result as for a user whom nobody supervises.

use crate::host::{Host, RULES, SUPPORT, quote};

const AS_WHOM: [&str; 3] = ["", "sudo", "sudo -u daemon"];

/// Every program but the shell and `run` is confined, as whichever user it runs.
fn confining_host() -> Host {
    let host = Host::running();
    // Both users get one uid, so that even the owners of their files compare equal.
    host.root(
        "sed -i 's/^plain:x:61003:61003/plain:x:61001:61001/' /etc/passwd; chown -R netop ~plain",
    )
    .ok();
    host.root(
        "sed -i 's/^netops:.*/&,plain,daemon/' /etc/group; mount -t tmpfs -o mode=755 tmpfs /mnt",
    )
    .ok();
    host.write("/etc/sudoers.d/same", "#61001 ALL=(ALL) NOPASSWD: ALL\n");
    host.set_rules(
        "version: 2\nrules:
- {match: {command: sudo}, action: allow}
- {name: confined, match: {run_as: '*'}, action: allow, confine: {write: [/mnt/one, /mnt/two]}}",
    );
    host
}

/// Runs `line` as each user, and compares its output, its status and the files that it leaves.
/// `RUN` in it stands for the way to become that user.
#[track_caller]
fn compare(host: &Host, line: &str) {
    for sudo in AS_WHOM {
        let [plain, confined] = ["plain", "netop"].map(|user| {
            host.root("rm -rf /mnt/*; install -d -g netops -m 2775 /mnt/{one,two}").ok();
            let ran =
                host.ssh(user, &format!("cd /mnt/one; set -e; {}", line.replace("RUN", sudo)));
            let files = host.root("cd /mnt; find * -printf '%p %M %u:%g %n\n' | sort");
            format!("{}\n{}\n{}", ran.ok(), ran.err, files.ok())
        });
        assert!(confined == plain, "{sudo}: {line}\n{confined}\n--- differs from ---\n{plain}");
    }
    host.record(serde_json::json!({"rule": "confined", "confined": true}));
}

#[test]
fn setgid_directories_and_links_between_granted_directories() {
    let host = host!(confining_host());
    host.write("/etc/gitconfig", "[safe]\ndirectory = *\n");
    for line in [
        "RUN git init -qb main --shared=group .; echo text >file; RUN git add file",
        "RUN mkdir -p a/b; RUN chmod 755 a/b; RUN rsync -a a ../two; RUN cp -a a c; RUN chmod g-s a",
        "RUN mkdir a; RUN chmod 3770 a; RUN tar cf ../two/a.tar a; cd ../two; RUN tar xpf a.tar",
        "RUN mkdir a; RUN touch a/file; RUN ln -s file a/link; RUN ln a/file ../two/; RUN cp -al a /mnt/two",
        "RUN touch a ../two/a; RUN ln a ../two/a || RUN ln missing ../two/b || RUN ln /mnt/one/a ../two/c",
    ] {
        compare(&host, line);
    }
}

#[test]
fn python_and_node() {
    let host = host!(confining_host());
    host.root(&format!("cp {SUPPORT}/ordinary/work.* /usr/local/bin")).ok();
    compare(&host, "RUN python3 /usr/local/bin/work.py .");
    compare(&host, "RUN node /usr/local/bin/work.js .");
}

#[test]
fn java() {
    let host = host!(confining_host());
    host.root(&format!("javac -d /usr/local/share {SUPPORT}/ordinary/Work.java")).ok();
    compare(&host, "RUN java -cp /usr/local/share Work /mnt/one");
}

#[test]
fn go_and_a_static_musl_program() {
    let host = host!(confining_host());
    host.root(&format!(
        "cd {SUPPORT}/ordinary; go build -o /usr/local/bin/in-go work.go &&
        musl-gcc -static -Wall -Wextra -Werror -o /usr/local/bin/in-c work.c"
    ))
    .ok();
    compare(&host, "RUN in-go .");
    compare(&host, "RUN in-c .");
}

#[test]
fn a_large_etc_hides_no_public_file() {
    let host = host!(confining_host());
    host.root("cd /etc; echo name >hostname; for dir in {0,z}many; do mkdir $dir; (cd $dir; seq 52000 | xargs touch); done").ok();
    compare(&host, "RUN id -un; RUN cat /etc/hostname /etc/{0,z}many/{1,52000}");
}

#[test]
fn a_change_in_etc_counts_for_the_next_command_of_the_same_login() {
    let host = host!(confining_host());
    host.root("mkdir /etc/lab; echo text | tee /etc/lab/{one,two}").ok();
    // A listing is kept only once its directory is a little older.
    host.wait_for("(($(date +%s) > $(stat -c %Z /etc/lab) + 2))");
    let mut login = host.login("netop");
    let mut readable =
        || login.ask("sudo grep -ls text /etc/lab/{one,two,new} 2>&-").replace("/etc/lab/", "");
    assert_eq!(readable(), "one\ntwo");
    for (change, expected) in [
        ("chmod 600 one", "two"),
        ("chmod 644 one", "one\ntwo"),
        ("install -m 600 one new", "one\ntwo"),
        ("chmod 644 new", "one\ntwo\nnew"),
    ] {
        host.root(&format!("cd /etc/lab; {change}")).ok();
        assert_eq!(readable(), expected, "{change}");
    }
}

#[test]
fn what_a_copy_cannot_open_for_its_caller_fails_at_once() {
    let host = host!(confining_host());
    host.root("install -d /mnt/one; mkfifo /mnt/one/pipe").ok();
    let open = "import ctypes, sys; libc = ctypes.CDLL(None, use_errno=True)
for path in sys.argv[1:]: print(libc.syscall(437, -100, path.encode(), bytes(32), 32), ctypes.get_errno())";
    let line =
        format!("sudo python3 -c {} /etc/passwd /mnt/one/pipe /proc/self/status", quote(open));
    assert_eq!(host.ssh("netop", &line).ok(), "3 0\n-1 38\n-1 38");
}

/// Makes the calls that need the supervisor, and prints the error of each.
const REFERRED_CALLS: &str =
    "import ctypes, os; libc = ctypes.CDLL(None, use_errno=True); os.chdir('/mnt/one')
def show(result): print(ctypes.get_errno() if result < 0 else 0, end=' ')
show(libc.chmod(b'.', 0o2755)); show(libc.syscall(437, -100, b'.', bytes(24), 24))
show(libc.setpriority(0, os.getpid(), 5)); show(libc.chmod(b'/mnt/one/file', 0o4755))";

#[test]
fn a_login_from_before_the_rule_refuses_what_it_cannot_check() {
    let host = host!(confining_host());
    let confining = host.read(RULES);
    host.root("mkdir /mnt/one; touch /mnt/one/file").ok();
    host.set_rules(
        &confining
            .replace("run_as: '*'", "user: other")
            .replace("rules:", "default_action: allow\nrules:"),
    );
    let mut login = host.login("netop");
    // Such a login's calls do not even reach the supervisor, so no signal can interrupt them.
    let supervisor = host.root("pgrep -nx session-wrapper").ok().to_owned();
    login.ask("coproc python3 -c 'import os; print(flush=True); input(); os.link(\".profile\", \"link\"); print(\"linked\")'; read <&${COPROC[0]}");
    host.root(&format!("kill -STOP {supervisor}")).ok();
    assert_eq!(
        login.ask("exec 9<&${COPROC[0]}; echo >&${COPROC[1]}; read x <&9; echo $x"),
        "linked"
    );
    host.root(&format!("kill -CONT {supervisor}")).ok();

    host.set_rules(&confining);
    let line = format!("sudo python3 -c {}", quote(REFERRED_CALLS));
    assert_eq!(login.ask(&line), "1 38 1 1");
    assert_eq!(host.ssh("netop", &line).ok(), "0 0 0 1");
}

#[test]
fn a_terminal_that_is_open_only_for_writing_gives_no_more() {
    let host = host!(confining_host());
    host.root("mkdir /mnt/one").ok();
    let open = "import os; _, slave = os.openpty(); os.fchmod(slave, 0o622); print('ready', os.ttyname(slave), sep='\\n', flush=True); os.read(0, 1)";
    let (mut terminal, _) = host.server(&format!("python3 -c {}", quote(open)));
    let name = terminal.line();
    host.ssh("netop", &format!("sudo head -c0 /dev/stdin 0>{name}")).fails(1, "Permission denied");
    host.ssh("netop", &format!("sudo chown netop /dev/stdin 0>{name}")).fails(1, "not permitted");
}

#[test]
fn another_process_of_the_same_account_is_out_of_reach() {
    let host = host!(confining_host());
    let (_job, pid) = host
        .server("setpriv --reuid daemon --regid daemon --clear-groups sh -c 'echo ready; read x'");
    for change in
        ["renice -n 5 -p", "taskset -p 1", "chrt -bp 0", "prlimit --core=0:0 -p", "ionice -c 3 -p"]
    {
        let line = format!("sudo -u daemon {change} {pid}");
        host.ssh("netop", &line).fails(1, "Operation not permitted");
        host.ssh("plain", &line).ok();
    }
}
