//! Checks that exit statuses are recorded. This runs both in the sandbox and in the guest.

use crate::{host::CONFIG, shared::Machine};
use serde_json::json;

pub fn check(host: &dyn Machine) {
    for profile in ["lockdown", "audit"] {
        host.write(CONFIG, &format!("profile.mode = '{profile}'"));
        let script = "ls /nonexistent; /bin/true; id; sleep 0.3; sudo perl -e 'exit 7'; forbidden x
            perl -e 'kill 15, $$'; perl -e 'exec \"/bin/false\"'; for i in {1..50}; do /bin/test $i = 0; done; exec perl -e 'exit 3'";
        assert_eq!(host.ssh("netop", script).code, 3);
        let session =
            host.record(json!({"event": "session_start", "profile": profile}))["session"].clone();
        let end = host.record(json!({"event": "session_end", "session": session}));
        let records = host.records(&json!({"session": session}));
        let exit_of =
            |exec: &serde_json::Value| records.iter().find(|exit| exit["exec_seq"] == exec["seq"]);
        let mut ended = Vec::new();
        for exec in records.iter().filter(|record| record["event"] == "exec") {
            let needed_no_verdict = exec["source"] == "allowlist" || exec["source"] == "pam";
            let has_one = !needed_no_verdict && exec["outcome"] != "prevented";
            assert_eq!(exit_of(exec).is_some(), has_one, "{exec}");
            let name = exec["command"].as_str().unwrap().rsplit('/').next().unwrap();
            if let Some(exit) = exit_of(exec).filter(|_| name != "forbidden") {
                assert!(exit["seq"].as_u64() < end["seq"].as_u64());
                assert!(name != "sleep" || exit["elapsed_ms"].as_u64() >= Some(300), "{exit}");
                ended.push(format!("{name} {}", exit["exit_status"]));
            }
        }
        let expected = format!(
            "ls 2,true 0,sleep 0,sudo 7,perl 7,perl 143,perl 1,false 1,{}perl 3",
            "test 1,".repeat(50)
        );
        assert_eq!(ended.join(","), expected, "{profile}");
    }
}
