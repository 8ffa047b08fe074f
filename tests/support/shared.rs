//! What the sandbox and the guest have in common, for the checks that run on both.

use crate::host::Ran;
use serde_json::Value;
use std::time::Duration;

pub trait Machine {
    /// How long text may take to reach a screen.
    fn screen_timeout(&self) -> Duration;
    fn root(&self, script: &str) -> Ran;
    fn ssh(&self, login: &str, command: &str) -> Ran;
    fn write(&self, path: &str, content: &str);
    fn set_rules(&self, rules: &str);
    fn wait_for(&self, script: &str);
    fn records(&self, wanted: &Value) -> Vec<Value>;
    fn record(&self, wanted: Value) -> Value;

    /// The path under which the log names a program. On Ubuntu, coreutils' tools are links.
    fn real_path(&self, program: &str) -> String {
        self.root(&format!("realpath {program}")).ok().into()
    }
}

/// Makes a `Machine` of a type that has methods of the same names.
macro_rules! is_a_machine {
    ($type:ty, screen_timeout: $timeout:expr) => {
        impl crate::shared::Machine for $type {
            fn screen_timeout(&self) -> std::time::Duration {
                $timeout
            }
            fn root(&self, script: &str) -> crate::host::Ran {
                self.root(script)
            }
            fn ssh(&self, login: &str, command: &str) -> crate::host::Ran {
                self.ssh(login, command)
            }
            fn write(&self, path: &str, content: &str) {
                self.write(path, content);
            }
            fn set_rules(&self, rules: &str) {
                self.set_rules(rules);
            }
            fn wait_for(&self, script: &str) {
                self.wait_for(script);
            }
            fn records(&self, wanted: &serde_json::Value) -> Vec<serde_json::Value> {
                self.records(wanted)
            }
            fn record(&self, wanted: serde_json::Value) -> serde_json::Value {
                self.record(wanted)
            }
        }
    };
}
