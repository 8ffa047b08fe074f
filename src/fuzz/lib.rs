//! Fuzz targets for this project's own parsers.

use base::{file, text::is_unprintable};
use command::{
    binfmt,
    inheritance::{ExecDetails, Inheritance},
    shell_args,
    sudo::Invocation,
    variables::{UserContext, split},
};
use config::allowlist;
use host::procfs::{Stat, Status, parse};
use parser::agent_protocol::{
    known_hosts::{Candidate, KnownHosts},
    request::{self as frame, AgentRequest, SignaturePurpose},
    ssh_command::SshCommand,
};
use people::{People, Signature};
use policy::{
    CommandField, RuleSources, RuleTexts, Rules,
    agent::AgentPolicy,
    fuzz::{match_args, pattern_and_args, patterns},
    judge, listing, request,
    test_cases::shell_words,
};
use record::mask::{Masker, Secret};
use rpc::{
    proto::{Exec, Login},
    reply::interpret,
};
use std::sync::LazyLock;
use sys::credentials::Credentials;
use tacacs::{command_fields, packet::TacacsReply};

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 13] = [
    ("agent-frames", agent_frames),
    ("tacacs-replies", tacacs_replies),
    ("ssh-command-line", ssh_command_line),
    ("proc-text", proc_text),
    ("patterns", patterns),
    ("regexes", regexes),
    ("secrets", secrets),
    ("files", files),
    ("recordings", ctl::fuzz_recording),
    ("archive", ctl::fuzz_archive),
    ("roles", roles),
    ("kernel-events", kernel::fuzz),
    ("sudo-command-line", sudo_command_line),
];

fn agent_frames(input: &[u8]) {
    // A frame's length comes first.
    let frame = input.get(4..).unwrap_or(input);
    let passed = frame::without_refused_extensions(frame);
    assert_eq!(frame::without_refused_extensions(&passed), passed);
    parser::fuzz_agent(frame);
    if let Some(AgentRequest::Sign { key, data }) = AgentRequest::parse(frame) {
        assert!(!SignaturePurpose::of(data).kind().contains(is_unprintable));
        // Canonicalizing a key a second time must not change it.
        let plain = frame::plain_key(key);
        assert_eq!(plain.as_deref().and_then(frame::plain_key), plain);
    }
}

fn tacacs_replies(input: &[u8]) {
    for reply in [2, 3].into_iter().filter_map(|kind| TacacsReply::decode(kind, input)) {
        let verdict = interpret(reply.status, &reply.message, &[], &reply.args, Default::default());
        assert!(!verdict.reason().contains(is_unprintable));
        assert!(!verdict.allows() || matches!(reply.status, 1 | 2));
    }
    let args = parse::strings(input);
    let accounted =
        [command_fields::command(b"/c", &args, 5), command_fields::line(b"/c", &args, " exit=1")];
    for fields in command_fields::layouts(b"/c", &args, 5).into_iter().chain(accounted) {
        let fields = command_fields::truncate(fields, 5);
        assert!(fields.len() <= 5);
        assert!(fields.iter().all(|field| field.len() <= 255 && field.is_ascii()));
    }
}

fn ssh_command_line(input: &[u8]) {
    let argv = parse::strings(input);
    if let Some(ssh) = SshCommand::parse(&argv) {
        assert!(!ssh.host.is_empty() && !ssh.host.contains(is_unprintable));
    }
    let _ = binfmt::loader_target(&argv);
    let known = KnownHosts(String::from_utf8_lossy(input).into());
    known.names_of(b"\0\0\0\x04sk-a", &[Candidate { host: "host", port: Some(2) }], Some("host"));
}

fn proc_text(input: &[u8]) {
    let _ = (Status::parse(input), Stat::parse(input), parse::cgroup(input));
    parse::tcp_listeners(&String::from_utf8_lossy(input), ([127, 0, 0, 1], 22).into());
    binfmt::shebang(&std::array::from_fn(|at| input.get(at).copied().unwrap_or(0)));
}

fn regexes(input: &[u8]) {
    let Some((pattern, args)) = pattern_and_args(input) else { return };
    if pattern.starts_with('~') {
        match_args(&pattern, &args);
    } else if let Ok(secret) = Secret::try_from(pattern) {
        assert_eq!(Masker(vec![secret]).args(b"/c", &args).len(), args.len());
    }
}

fn secrets(input: &[u8]) {
    static MASKER: LazyLock<Masker> = LazyLock::new(|| {
        let patterns = ["c key * *", "c ** --password=*", r"~token=(\w+)"];
        Masker(
            patterns.into_iter().flat_map(|pattern| Secret::try_from(pattern.to_owned())).collect(),
        )
    });
    let args = parse::strings(input);
    assert_eq!(MASKER.args(b"/c", &args).len(), args.len());
    MASKER.line(input);
}

fn files(input: &[u8]) {
    if let Ok(text) = file::decode(input) {
        let faults = [
            request::parse(&text).err(),
            AgentPolicy::parse(&text).err(),
            allowlist::parse(&text).err(),
            People::parse(&text).err(),
            Signature::parse(&text).and_then(|one| one.verify("", &People::default(), 0)).err(),
        ];
        assert!(!faults.iter().flatten().any(|fault| fault.to_string().contains(is_unprintable)));
    }
}

/// The input is NUL-separated: a rules file, a file that it can include as `a`, and arguments.
fn roles(input: &[u8]) {
    let mut parts = parse::strings(input).into_iter();
    let texts = ["rules", "a"].map(|name| {
        (name.into(), String::from_utf8_lossy(&parts.next().unwrap_or_default()).into())
    });
    let mut sources =
        RuleSources::from_texts(RuleTexts { files: texts.into(), ..RuleTexts::default() });
    let rules = match Rules::load("rules".as_ref(), &mut sources) {
        Ok(rules) => rules,
        Err(fault) => return assert!(!fault.to_string().contains(is_unprintable)),
    };
    let login = Login { user: "u".into(), ..Login::default() };
    let exec = Exec {
        command: "/c".into(),
        args: parts.collect(),
        run_as: Some(0),
        as_other: true,
        ..Exec::default()
    };
    let subject = request::CommandRequest {
        groups: Some(&[]),
        run_as: Some("root"),
        ..request::CommandRequest::of(&login, &exec)
    };
    let details = &ExecDetails::default();
    let judge::Authorization { verdict, child, .. } =
        judge::by_rules(&subject, &rules, &Inheritance::default(), details, false);
    // Only a rule with `run_as` may permit a command as another user.
    let permitting = subject
        .first_match(&rules)
        .filter(|_| verdict.allows() && rules.version == policy::Version::Two);
    assert!(permitting.is_none_or(|rule| rule.condition(CommandField::RunAs).is_some()));
    judge::by_rules(&subject, &rules, &child, details, false);
    assert!(
        !listing::of(Some(&rules), &subject, listing::RulesRole::Deciding)
            .lines()
            .concat()
            .contains(is_unprintable)
    );
}

fn sudo_command_line(input: &[u8]) {
    let argv = parse::strings(input);
    let sudo = Invocation::parse(&argv, Some(&[]));
    assert!(argv.ends_with(&sudo.operands));
    shell_args::shell_input(b"/bin/sh", &argv);
    let _ = shell_words(&String::from_utf8_lossy(input), Some("/home"));
    let user = Credentials { uid: 61_999, gid: 61_999, groups: Vec::new() };
    let host = UserContext { user: &user, cwd: b"/", named: &host::trust::Basis::NAMED_FOR_ROOT };
    for (name, value) in sudo.variables.iter().map(|entry| split(entry)) {
        assert!(host.effect(name, value).is_some() || !name.starts_with(b"LD_"));
    }
}

#[cfg(test)]
mod tests {
    /// tests/data/fuzz/TARGET holds the seeds, and each input that once broke the target.
    #[test]
    fn seeds_findings_and_their_mutations_pass() {
        for (name, target) in super::TARGETS {
            let files = std::fs::read_dir(format!(
                "{}/../../tests/data/fuzz/{name}",
                env!("CARGO_MANIFEST_DIR")
            ))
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
