//! Tells the commands that a user typed from those that programs and scripts started.

use base::text::unescape;
use command::shell_args::{ShellInput, shell_input};
use host::programs;
use record::Record;
use std::collections::{HashMap, HashSet};

/// It must be given records in log order.
#[derive(Default)]
pub struct TypedCommands(HashMap<(Option<String>, Option<String>), LoginState>);

struct LoginState {
    /// The first exec that was seen. Nothing is known about earlier ones.
    first_seq: u64,
    /// The execs whose children count as typed: prompts, and typed launchers such as `sudo`.
    prompts: HashSet<u64>,
    /// The typed execs whose exits have not been seen.
    running: HashSet<u64>,
}

impl TypedCommands {
    /// Whether the record is a typed command's exec or exit.
    pub fn includes(&mut self, record: &Record) -> bool {
        let key = (record.host.clone(), record.session.clone());
        match (record.event.as_deref(), record.seq, record.exec_seq) {
            (Some("exec"), Some(seq), _) => {
                let (prompts, running) = Default::default();
                self.0
                    .entry(key)
                    .or_insert(LoginState { first_seq: seq, prompts, running })
                    .add(seq, record)
            }
            (Some("exit"), _, Some(seq)) => {
                self.0.get_mut(&key).is_some_and(|login| login.running.remove(&seq))
            }
            (Some("session_end"), ..) => {
                self.0.remove(&key);
                false
            }
            _ => false,
        }
    }
}

impl LoginState {
    fn add(&mut self, seq: u64, exec: &Record) -> bool {
        let command = unescape(exec.command.as_deref().unwrap_or_default());
        let args = || Vec::from_iter(exec.args.iter().flatten().map(|arg| unescape(arg)));
        let args = if programs::is_shell(&command) { args() } else { Vec::new() };
        let input = shell_input(&command, &args);
        let is_login_shell = exec.parent_seq.is_none() && input.is_some();
        // A command whose parent is unknown is shown rather than hidden.
        let is_typed = !is_login_shell
            && exec
                .parent_seq
                .is_none_or(|parent| parent < self.first_seq || self.prompts.contains(&parent));
        let is_prompt = match input {
            Some(ShellInput::Typed) => true,
            Some(ShellInput::Text(_)) => is_typed || is_login_shell,
            Some(ShellInput::Script(_)) => false,
            None => is_typed && programs::is_launcher(&command),
        };
        if is_prompt {
            self.prompts.insert(seq);
        }
        if is_typed {
            self.running.insert(seq);
        }
        is_typed
    }
}
