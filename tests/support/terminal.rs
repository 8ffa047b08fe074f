//! A terminal to type into and to read from, as a person would.

use crate::{
    host::{quote, wait_until},
    shared::Machine,
};

pub struct Terminal<'a> {
    host: &'a dyn Machine,
    tmux: String,
}

impl<'a> Terminal<'a> {
    /// Runs `command` as root. When it ends, the screen shows "ended with" and its status.
    pub fn open(host: &'a dyn Machine, name: &str, command: &str) -> Self {
        let terminal = Self { host, tmux: format!("tmux -f /dev/null -S /run/terminal-{name}") };
        let script = format!("{command}; echo ended with $?; read -r _");
        host.root(&format!(
            "SHELL=/bin/bash {} new -d -x 250 -y 100 {}",
            terminal.tmux,
            quote(&script)
        ))
        .ok();
        terminal
    }

    /// An interactive login, at its first prompt.
    pub fn login(host: &'a dyn Machine, name: &str, login: &str) -> Self {
        let terminal = Self::open(host, name, &format!("ssh {login}@localhost"));
        terminal.expect("@sandbox:~$");
        terminal
    }

    pub fn tmux(&self, command: &str) {
        self.host.root(&format!("{} {command}", self.tmux)).ok();
    }

    pub fn enter(&self, line: &str) {
        self.tmux(&format!("send-keys -l {} ';' send-keys Enter", quote(line)));
    }

    /// Suspends the `sleep` that has just been typed, resumes it, and interrupts it.
    pub fn control_a_sleeping_job(&self) {
        self.host.wait_for("pgrep -x sleep");
        self.tmux("send-keys C-z");
        self.expect("Stopped");
        self.enter("fg");
        self.host.wait_for("ps -C sleep -o stat= | grep 'S.*+'");
        self.tmux("send-keys C-c");
        self.host.wait_for("! pgrep -x sleep");
        self.enter("echo status=$?");
        self.expect("status=130");
    }

    pub fn screen(&self) -> String {
        self.host.root(&format!("{} capture-pane -p -J", self.tmux)).out
    }

    #[track_caller]
    pub fn expect(&self, text: &str) {
        let began = std::time::Instant::now();
        wait_until(text, || {
            let screen = self.screen();
            assert!(
                began.elapsed() < self.host.screen_timeout(),
                "{text:?} is not on the screen:\n{}",
                screen.trim_end()
            );
            screen.contains(text)
        });
    }
}
