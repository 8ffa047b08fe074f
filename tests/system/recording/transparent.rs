//! A recorded login behaves like any other. These are the tests of that which involve the terminal,
//! the streams or signals.

use super::{ended, recording, text};
use crate::{
    host::{CONFIG_PREFIX, quote},
    life_cycle, permitted,
    terminal::Terminal,
};

macro_rules! again {
    ($($module:ident::$test:ident,)+) => {$(
        #[test]
        fn $test() {
            CONFIG_PREFIX.set("recording = 'all'\nrecording_notice = ''\n");
            $module::$test();
        }
    )+};
}

again! {
    permitted::the_shell_starts_with_what_sshd_gave,
    permitted::files_are_copied_by_scp_sftp_rsync_and_git,
    permitted::an_interactive_shell_has_job_control,
    permitted::tmux_outlives_the_login_and_stays_supervised,
    permitted::ansible_works_with_pipelining_and_become,
    permitted::mosh_works_and_stays_supervised,
    life_cycle::as_a_force_command_with_a_shim_or_without,
    life_cycle::as_the_login_shell_it_sees_the_start_up_files,
    life_cycle::the_exit_status_is_that_of_the_command,
    life_cycle::signals_to_the_wrapper_reach_the_session,
    life_cycle::a_dropped_connection_hangs_the_session_up,
    life_cycle::started_from_a_terminal_it_is_a_job_like_any_other,
    life_cycle::logout_returns_while_a_job_runs_on,
    life_cycle::wait_stays_for_the_tree_and_kill_ends_it,
    life_cycle::a_nested_wrapper_gives_a_shell_under_the_outer_supervisor,
    life_cycle::it_works_under_pam_and_as_the_login_shell_of_root,
}

#[test]
fn every_byte_arrives_and_the_streams_end_as_under_plain_sshd() {
    let host = host!(recording("recording = 'all'\nrecording_notice = ''"));
    host.root("head -c 3000000 /dev/urandom >/tmp/data").ok();
    for script in [
        "ssh USER cat </tmp/data | cmp - /tmp/data",
        "ssh USER 'cat /tmp/data >/dev/stderr' 2>&1 >/dev/null | cmp - /tmp/data",
        "ssh -tt USER 'stty raw; cat /tmp/data' </dev/null | cmp - /tmp/data",
        "ssh -tt USER 'stty -a; test -O $(tty) -a $(tty) = $SSH_TTY && stat -c %a:%G $(tty) >/dev/tty' | sed s/:NAME//",
        // Input that is typed before the shell has started, including an end of file.
        r"printf 'one\ntwo\004\004' | ssh -tt USER 'wc -c'",
        "yes | ssh USER head -n 2",
        "ssh USER '(until ! kill -0 $$ 2>/dev/null; do :; done; echo late) & exit 0'",
        "ssh -tt USER 'exec </dev/null >/dev/null 2>&1; /bin/true; exit 0'",
    ] {
        let [recorded, plain] = ["netop", "plain"].map(|user| {
            let script = script.replace("USER", &format!("{user}@localhost")).replace("NAME", user);
            host.root(&script).ok().to_owned()
        });
        assert_eq!(recorded, plain, "{script}");
    }
    // A reader that goes away ends the writer.
    assert_eq!(host.root("ssh netop@localhost yes | head -n 1").ok(), "y");
    host.wait_for_no_wrapper();
}

#[test]
fn who_write_and_wall_find_the_login_and_last_has_its_end() {
    let host = host!(recording("recording = 'output'"));
    host.root("touch /run/utmp /var/log/wtmp").ok();
    for leave in ["send-keys exit Enter", "kill-server"] {
        let terminal = Terminal::login(&host, &leave[..4], "netop");
        terminal.enter("set -- $(who am i); [ /dev/$2 = $(tty) ] && echo I am $1 ${!#}; mesg y");
        terminal.expect("I am netop (127.0.0.1)");
        assert_eq!(host.root("who | grep -c netop").ok(), "1");
        host.root("echo to-everyone | wall -g netops; echo to-one | write netop").ok();
        terminal.expect("to-one");
        assert_eq!(terminal.screen().matches("to-everyone").count(), 1);
        terminal.tmux(leave);
        let shown = text(&host, &ended(&host));
        assert!(shown.contains("to-everyone") && shown.contains("to-one"), "{shown}");
        host.wait_for(&format!("! utmpdump /run/utmp | grep {}", quote(r"^\[[67]\].*netop")));
    }
    host.wait_for(r"[ $(utmpdump /var/log/wtmp | grep -c '^\[8\] [^ ]* \[    \]') = 2 ]");
}

#[test]
fn su_leaves_the_terminal_as_it_found_it() {
    let host = host!(recording("recording = 'output'"));
    let state = "stty -g; stat -c %U:%a $(tty)";
    let script = format!("before=$({state}); su - viewer; [ \"$before\" = \"$({state})\" ]");
    let terminal = Terminal::open(&host, "a", &script);
    terminal.expect("viewer@sandbox");
    terminal.enter("sleep 1000");
    terminal.control_a_sleeping_job();
    terminal.enter("exit");
    terminal.expect("ended with 0");
    assert!(text(&host, &ended(&host)).contains("status=130"));
    assert_eq!(
        host.root("su viewer -c 'echo a; echo b >&2; echo c' >/tmp/out 2>&1; cat /tmp/out").ok(),
        "a\nb\nc"
    );
}
