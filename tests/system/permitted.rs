//! What is permitted behaves as under plain sshd.

use crate::{denied::LOADER, host::Host, terminal::Terminal};
use serde_json::json;

/// Runs a script in a supervised login and in a plain one, and returns what both print.
#[track_caller]
fn as_under_plain_sshd(host: &Host, options: &str, script: &str) -> String {
    let [supervised, plain] = ["netop", "plain"].map(|user| {
        let ran = host.ssh(&format!("{options} {user}"), &format!("exec 2>&1; {script}"));
        (ran.code, ran.out.replace(user, "USER"))
    });
    assert_eq!(supervised, plain, "{script}");
    plain.1
}

#[test]
pub fn the_shell_starts_with_what_sshd_gave() {
    let host = host!();
    let state = "echo $0; env | grep -v ^SSH_ | sort; umask; ulimit -a; ls /proc/self/fd; pwd; \
        grep -E '^(SigBlk|SigIgn|Cap|NoNewPrivs|Speculation)' /proc/self/status; \
        [ $(ps -o sid= $$) = $$ ] && [ $(ps -o pgid= $$) = $$ ] && echo leader";
    for options in ["-T", "-tt"] {
        let shown = as_under_plain_sshd(
            &host,
            &format!("{options} -o SetEnv='TMPDIR=/var/tmp LD_LIBRARY_PATH=/x'"),
            state,
        );
        assert!(shown.contains("TMPDIR=/var/tmp") && shown.contains("leader"), "{shown}");
    }
    host.root("ulimit -s 20000; probe without process_vm_readv start-sshd 2201").ok();
    assert_eq!(as_under_plain_sshd(&host, "-p 2201", "bash -c 'ulimit -s'"), "20000\n");
    assert_eq!(host.ssh("netop", "id -Gn").ok(), "netop netops");
}

#[test]
fn an_exec_fails_with_its_natural_errno_and_costs_no_record() {
    let host = host!();
    host.root("cd /tmp; mkdir -m 700 private; cp /bin/true private; ln -s loop loop; ln -s /bin/true link; mkdir noexec; \
        mount -t tmpfs -o noexec tmpfs noexec; cp /bin/true noexec; echo '#!/no/such' >orphan; chmod +x orphan").ok();
    let paths = "/no/such '' /etc/passwd /etc/passwd/x /bin/true/ /tmp /tmp/private/true /tmp/private/none /tmp/loop \
        /tmp/noexec/true /tmp/orphan /dev/fd/9 /proc/1/exe /proc/1/root/bin/true /$(printf %05000d 0) ../../tmp/none";
    let script = format!(
        "for path in {paths}; do probe exec \"$path\"; done; probe nofollow /tmp/link; probe bad-pointer /bin/true; probe dirfd /none x"
    );
    assert_eq!(
        as_under_plain_sshd(&host, "", &script).replace('\n', " "),
        "ENOENT ENOENT EACCES ENOTDIR ENOTDIR EACCES EACCES EACCES ELOOP EACCES ENOENT ENOENT EACCES EACCES ENAMETOOLONG ENOENT ELOOP EFAULT EBADF "
    );
    let commands: std::collections::BTreeSet<_> = host
        .records(&json!({"event": "exec"}))
        .iter()
        .map(|exec| exec["command"].to_string())
        .collect();
    assert_eq!(Vec::from_iter(commands), ["\"/usr/bin/bash\"", "\"/usr/local/bin/probe\""]);
}

#[test]
fn every_kind_of_program_runs() {
    let host = host!();
    host.write_program("/usr/local/bin/nested", "#!/usr/local/bin/inner  one two \n");
    host.write_program("/usr/local/bin/inner", "#! /bin/echo inner\n");
    host.write_program("/usr/local/bin/bare", "echo no shebang\n");
    host.root("install -m 711 /bin/echo /usr/local/bin/unreadable; mkdir -p /tmp/jail/bin; cp /bin/busybox /tmp/jail/bin; \
        cp -a --parents $(ldd /bin/busybox | grep -o '/[^ ]*') -L /tmp/jail; ln -s /bin/busybox /tmp/jail/bin/echo").ok();
    for script in [
        "nested a; probe dirfd /usr/local bin/nested b; probe descriptor /usr/local/bin/inner c",
        "bare; env bare; probe again /usr/local/bin/bare | grep ENOEXEC",
        "unreadable works; probe memfd /bin/echo memfd; /proc/self/exe -c 'echo again'",
        "probe no-arguments /bin/sh </dev/null; echo $?",
        &format!("{LOADER} /bin/echo loaded; ldd /bin/true | wc -l"),
        "sudo chroot /tmp/jail /../../bin/echo jailed; unshare -rmpf --mount-proc sh -c '/proc/self/exe -c whoami'",
        "mkdir gone; cd gone; rmdir ../gone; /bin/echo homeless",
        "for i in $(seq 50); do probe threads-exec /bin/echo once; done | uniq -c; probe threads-spawn /bin/true",
        "sudo id -u; sudo -u nobody id -un; sudo -i id -un; sudo su - viewer -c 'id -un'",
    ] {
        let shown = as_under_plain_sshd(&host, "", &format!("set -e; {script}; echo done"));
        assert!(shown.ends_with("done\n"), "{shown}");
    }
    assert_eq!(host.records(&json!({"decision": "deny"})).first(), None);
    assert_eq!(host.records(&json!({"command": "/usr/local/bin/bare", "args": []})).len(), 3002);
    host.record(
        json!({"command": "/usr/bin/id", "args": ["-un"], "run_as": "nobody", "user": "netop"}),
    );
}

#[test]
#[cfg(target_arch = "x86_64")]
fn programs_of_32_bits_run() {
    let host = host!();
    assert_eq!(
        as_under_plain_sshd(
            &host,
            "",
            "exit32; echo $?; exit32 /bin/echo a b; probe i386 /bin/echo c"
        ),
        "32\na b\nc\n"
    );
    host.record(json!({"command": "/usr/bin/echo", "args": ["a", "b"]}));
}

#[test]
fn a_binfmt_misc_handler_runs() {
    let host = host!();
    // In a user namespace of its own, or the handler would be the real host's.
    let script = "mount -t binfmt_misc none /proc/sys/fs/binfmt_misc || exit 77
        echo ':a:M::MAGIC::/bin/echo:' >/proc/sys/fs/binfmt_misc/register
        echo ':b:E::ext::/bin/echo:P' >/proc/sys/fs/binfmt_misc/register
        cd /tmp; echo MAGIC >one; echo other >two.ext; chmod +x one two.ext
        session-wrapper -- sh -c './one a; ./two.ext b'";
    let ran = host.root(&format!("unshare -rm sh -c {}", crate::host::quote(script)));
    assert_ne!(ran.code, 77, "this test needs Linux 6.7, for binfmt_misc in a user namespace");
    assert_eq!(ran.ok(), "./one a\n./two.ext ./two.ext b");
}

#[test]
fn arguments_of_any_number_size_and_bytes_arrive_and_are_recorded() {
    let host = host!();
    let script = r"/bin/echo $(seq 10000) | md5sum; /bin/echo $(printf %0102400d 7) | md5sum; /bin/echo $(printf %0131072d 7);
        cp /bin/echo $'caf\xe9'; ./$'caf\xe9' $'\xff\n' '' '\x41' | od -c";
    assert!(as_under_plain_sshd(&host, "", script).contains("Argument list too long"));
    let numbers: Vec<String> = (1..=10_000).map(|number| number.to_string()).collect();
    host.record(json!({"args": numbers}));
    host.record(json!({"args": ["0".repeat(102_399) + "7"]}));
    host.record(json!({"command": r"/home/netop/caf\xe9", "args": ["\\xff\n", "", r"\x5cx41"]}));
}

#[test]
pub fn files_are_copied_by_scp_sftp_rsync_and_git() {
    let host = host!();
    host.root("set -e; cd /tmp; head -c 3000000 /dev/urandom >data
        scp -q data netop@localhost:by-sftp; scp -q -O data netop@localhost:by-scp; rsync data netop@localhost:by-rsync
        echo 'put data by-batch' | sftp -q -b - netop@localhost
        scp -q -O netop@localhost:by-scp back; cmp data back
        git init -q repo; cp data repo; cd repo; git add data; git -c user.name=test -c user.email=test@example.com commit -qm data
        ssh netop@localhost git init -q --bare repo.git; git push -q netop@localhost:repo.git HEAD:refs/heads/copy
        ssh netop@localhost 'git -C repo.git show copy:data >by-git'
        for way in sftp scp rsync batch git; do cmp data /home/netop/by-$way; done").ok();
    host.record(json!({"command": "/usr/bin/git-receive-pack", "decision": "allow"}));
    host.wait_for_no_wrapper();
}

#[test]
fn a_parallel_build_runs() {
    let host = host!();
    host.write(
        "/tmp/Makefile",
        ".PHONY: all\nall: $(addsuffix .o,$(shell seq 48))\n%.o:\n\techo 'int f$*;' | cc -xc -c -o $@ -\n",
    );
    assert_eq!(host.ssh("netop", "make -s -j16 -f /tmp/Makefile && ls *.o | wc -l").ok(), "48");
    let assembled = host
        .records(&json!({"event": "exec"}))
        .iter()
        .filter(|exec| exec["command"].as_str().unwrap().ends_with("as"))
        .count();
    assert_eq!(assembled, 48);
}

#[test]
pub fn an_interactive_shell_has_job_control() {
    let host = host!();
    host.set_rules(
        "rules: [{match: {command: [/usr/bin/sleep, /usr/bin/sudo, /usr/bin/id]}, action: allow}]",
    );
    let terminal = Terminal::login(&host, "a", "netop");
    assert_eq!(host.records(&json!({"decision": "deny"})).len(), 0, "a stock login needs no rule");
    terminal.enter("echo shell=$0");
    terminal.expect("shell=-bash");
    terminal.enter("sleep 1000");
    terminal.control_a_sleeping_job();
    terminal.tmux("resize-window -x 211 -y 77");
    host.wait_for("stty -F /dev/$(ps -u netop -o tty= | grep -m1 pts) size | grep '77 211'");
    terminal.enter("echo size=$(stty size) user=$(sudo id -un)");
    terminal.expect("size=77 211 user=root");
    terminal.enter("exit 3");
    terminal.expect("ended with 3");
    host.wait_for_no_wrapper();
}

#[test]
pub fn tmux_outlives_the_login_and_stays_supervised() {
    let host = host!();
    host.ssh("netop", "tmux new -d").ok();
    let terminal = Terminal::open(&host, "a", "ssh -t netop@localhost tmux attach");
    terminal.expect("@sandbox:~$");
    terminal.enter("forbidden /tmp/ran; echo status=$?");
    terminal.expect("status=126");
    terminal.enter("exit");
    terminal.expect("ended with 0");
    host.wait_for_no_wrapper();
}

#[test]
pub fn ansible_works_with_pipelining_and_become() {
    let host = host!();
    let ran = host.root("ANSIBLE_PIPELINING=1 ansible all -i localhost, -c ssh -u netop --become -e ansible_python_interpreter=/usr/bin/python3 \
        -m shell -a 'id -un; forbidden /tmp/ran; echo status=$?' 2>&1 | cat");
    assert!(ran.out.contains("CHANGED") && ran.out.contains("root\nstatus=126"), "{ran:#?}");
    host.record(
        json!({"command": "/usr/local/bin/forbidden", "run_as": "root", "decision": "deny"}),
    );
}

#[test]
pub fn mosh_works_and_stays_supervised() {
    let host = host!();
    let terminal = Terminal::open(&host, "a", "mosh netop@localhost");
    terminal.expect("@sandbox:~$");
    terminal.enter("sudo id -u; forbidden /tmp/ran; echo status=$?");
    terminal.expect("status=126");
    host.record(json!({"command": "/usr/bin/id", "run_as": "root"}));
    terminal.enter("exit");
    terminal.expect("ended with 0");
    host.wait_for_no_wrapper();
}
