//! Entry points for fuzzing the parsers that were written here. No release build has this module.

use crate::{
    base::{file, text::is_disruptive},
    command::binfmt,
    config::allowlist,
    host::procfs::{Stat, Status, parse},
    policy::{Action, agent::AgentPolicy, command},
    record::mask::{Masker, Secret},
    rpc::{
        proto::{Exec, Login},
        reply::interpret,
    },
    signing::{
        frame::{self, Purpose, Request},
        known_hosts::{Candidate, KnownHosts},
        ssh_command::SshCommand,
    },
    tacacs::{packet::Reply, words},
};

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 6] = [
    ("agent-frames", agent_frames),
    ("tacacs-replies", tacacs_replies),
    ("ssh-command-line", ssh_command_line),
    ("proc-text", proc_text),
    ("patterns", patterns),
    ("files", files),
];

fn agent_frames(input: &[u8]) {
    let frame = frame::read(input).unwrap_or_else(|_| input.into());
    let passed = frame::without_refused_extensions(&frame);
    assert_eq!(frame::without_refused_extensions(&passed), passed);
    crate::signing::reading::Question { request: frame.clone(), ..Default::default() }.answer();
    if let Some(Request::Sign { key, data }) = Request::parse(&frame) {
        assert!(!Purpose::of(data).kind().contains(is_disruptive));
        // A key's one encoding is its own one encoding.
        let plain = frame::plain_key(key);
        assert_eq!(plain.as_deref().and_then(frame::plain_key), plain);
    }
}

fn tacacs_replies(input: &[u8]) {
    for reply in [2, 3].into_iter().filter_map(|kind| Reply::decode(kind, input)) {
        let verdict = interpret(reply.status, &reply.message, &[], &reply.args, Default::default());
        assert!(!verdict.reason().contains(is_disruptive));
        assert!(!verdict.allows() || matches!(reply.status, 1 | 2));
    }
    let args = parse::strings(input);
    let accounted = [words::command(b"/c", &args, 5), words::line(b"/c", &args, " exit=1")];
    for fields in words::readings(b"/c", &args, 5).into_iter().chain(accounted) {
        let fields = words::truncate(fields, 5);
        assert!(fields.len() <= 5);
        assert!(fields.iter().all(|field| field.len() <= 255 && field.is_ascii()));
    }
}

fn ssh_command_line(input: &[u8]) {
    let argv = parse::strings(input);
    if let Some(ssh) = SshCommand::parse(&argv) {
        assert!(!ssh.host.is_empty() && !ssh.host.contains(is_disruptive));
    }
    let _ = binfmt::loading(&argv);
    let known = KnownHosts(String::from_utf8_lossy(input).into());
    known.names_of(b"\0\0\0\x04sk-a", &[Candidate { host: "host", port: Some(2) }], Some("host"));
}

fn proc_text(input: &[u8]) {
    let _ = (Status::parse(input), Stat::parse(input), parse::cgroup(input));
    parse::tcp_listeners(&String::from_utf8_lossy(input), ([127, 0, 0, 1], 22).into());
    binfmt::shebang(&std::array::from_fn(|at| input.get(at).copied().unwrap_or(0)));
}

/// The input is a pattern and then arguments, each ended by a NUL.
fn patterns(input: &[u8]) {
    let mut args = parse::strings(input);
    let Some(Ok(pattern)) = (!args.is_empty()).then(|| String::from_utf8(args.remove(0))) else {
        return;
    };
    if let Ok(secret) = Secret::try_from(pattern.clone()) {
        assert_eq!(Masker(vec![secret]).args(b"/c", &args).len(), args.len());
    }
    let exec = Exec { command: "/c".into(), cwd: "/d".into(), args, ..Exec::default() };
    let login = Login { user: pattern.clone(), ..Login::default() };
    for field in ["args", "user", "remote_address"] {
        let matches = |action: Action| {
            let rule =
                serde_json::json!({"rules": [{"action": action, "match": {field: pattern}}]});
            let rules = command::parse(&rule.to_string()).ok()?;
            let subject =
                command::Subject { login: &login, groups: None, exec: &exec, run_as: None };
            let found = subject.decide(&rules).rule.is_some();
            // The index must not hide a rule that matches.
            assert!(
                found || rules.policy.rules[0].why_not(&subject.facts(rules.version)).is_some()
            );
            Some(found)
        };
        // Whatever a pattern permits, it also denies.
        assert!(matches(Action::Allow) <= matches(Action::Deny));
    }
}

fn files(input: &[u8]) {
    if let Ok(text) = file::decode(input) {
        let faults = [
            command::parse(&text).err(),
            AgentPolicy::parse(&text).err(),
            allowlist::parse(&text).err(),
        ];
        assert!(!faults.iter().flatten().any(|fault| fault.to_string().contains(is_disruptive)));
    }
}

#[cfg(test)]
mod tests {
    /// tests/data/fuzz/TARGET holds the seeds, and each input that once broke the target.
    #[test]
    fn seeds_findings_and_their_mutations_pass() {
        for (name, target) in super::TARGETS {
            let files =
                std::fs::read_dir(format!("{}/tests/data/fuzz/{name}", env!("CARGO_MANIFEST_DIR")))
                    .unwrap();
            for input in files.map(|file| std::fs::read(file.unwrap().path()).unwrap()) {
                target(&input);
                let mut rng = fastrand::Rng::with_seed(1);
                for _ in 0..30 {
                    let mut mutated = input.clone();
                    mutated[rng.usize(..input.len())] = rng.u8(..);
                    target(&mutated[..rng.usize(input.len() / 2..=input.len())]);
                }
            }
        }
    }
}
