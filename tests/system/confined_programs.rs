//! Within its grants, a confined program gives the same result as for a user whom nobody supervises.

use crate::host::{Host, SUPPORT};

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
        || login.ask("sudo grep -ls text /etc/lab/{one,two,new}").replace("/etc/lab/", "");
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
fn an_open_that_waits_ends_with_its_command() {
    let host = host!(confining_host());
    host.root("install -d /mnt/one; mkfifo /mnt/one/pipe").ok();
    let open =
        "import ctypes; ctypes.CDLL(None).syscall(437, -100, b'/mnt/one/pipe', bytes(24), 24)";
    for kill in ["kill -KILL $(pgrep -ox python3)", "pkill -TERM -x python3"] {
        let command = format!("sudo python3 -c \"{open}\" | cat; echo ended");
        let mut login = host.job(&format!("ssh netop@localhost {}", crate::host::quote(&command)));
        host.wait_for("grep -q wait_for_partner /proc/$(pgrep -nx python3)/wchan");
        host.root(kill).ok();
        assert_eq!((login.line(), login.finish()), ("ended".into(), 0));
        host.wait_for_no_wrapper();
    }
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
