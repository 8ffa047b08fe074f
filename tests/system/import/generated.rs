//! Seeded sudoers files. `IMPORT_SEEDS=FIRST..END` tries others.

use super::{
    add_users, assert_json_gives_the_same_rules, install, outcomes, permissive, set_sudoers,
};
use fastrand::Rng;

const USERS: [(&str, &str); 3] = [("ann", "red"), ("bob", "red,blue"), ("cy", "")];
const PEOPLE: [&str; 8] = ["ann", "bob", "cy", "%red", "%red", "%blue", "ALL", "ALL"];
const HOSTS: [&str; 7] = ["ALL", "ALL", "sandbox", "sand*", "s*B?x", "other", "db[0-9]"];
const TARGETS: [&str; 6] = ["root", "root", "daemon", "#1", "bin", "ALL"];
const GROUPS: [&str; 3] = ["tape", "audio", "ALL"];
const PROGRAMS: [&str; 9] = [
    "/usr/local/t/a",
    "/usr/local/t/a",
    "/usr/local/t/b",
    "/usr/local/t/sub/a",
    "/usr/local/t/*",
    "/usr/local/t/[ab]",
    "/usr/local/*/sub/?",
    "^/usr/local/t/(a|link)$",
    "/usr/local/t/link",
];
const PATTERNS: [&str; 14] = [
    "\"\"",
    "x",
    "x y",
    "*",
    "x *",
    "x*",
    "* y",
    "/d/*",
    "-n [0-9]* /d/*",
    "[!-]*",
    "?",
    "^(x|-n [0-9]+)$",
    r"a\,b k=v",
    "-c x y",
];
const EDITS: [&str; 5] = [
    "sudoedit",
    "sudoedit /etc/t/*",
    "sudoedit /etc/t/*/one",
    "sudoedit /etc/t/one",
    "sudoedit ^/etc/t/.*one$",
];
const TAGS: [&str; 4] = ["NOEXEC:", "EXEC:", "SETENV:", "NOSETENV:"];
const TIMES: [&str; 4] = [
    "NOTBEFORE=2020010100Z",
    "NOTBEFORE=29990101000000",
    "NOTAFTER=202001010000+0200",
    "NOTAFTER=29990101000000Z",
];
const DEFAULTS: [&str; 8] = [
    "Defaults env_keep += V",
    "Defaults env_check += V",
    "Defaults:%red env_keep += V",
    "Defaults:cy setenv",
    "Defaults@other env_keep += V",
    "Defaults>daemon env_keep += \"V W\"",
    "Defaults!/usr/local/t/b noexec",
    "Defaults!/usr/local/t/a env_keep += V",
];

/// The arguments that are tried, each with the patterns that take them in sudo but not in a rule.
const ARGUMENTS: [(&str, &[&str]); 16] = [
    ("", &[]),
    ("", &[]),
    ("x", &[]),
    ("x y", &[]),
    ("x z y", &[]),
    ("xx", &[]),
    ("y", &[]),
    ("-n 5", &[]),
    ("/d/f", &[]),
    ("/d/e/f", &[]),
    ("-n 5 /d/f", &[]),
    ("a,b k=v", &[]),
    ("-c 'x y'", &["* y"]),
    ("/d/../f", &["/d/*", "[!-]*"]),
    ("/d/f /e", &["/d/*"]),
    ("-n 5 -f /d/f", &["-n [0-9]* /d/*"]),
];

type MemberSource<'a> = &'a dyn Fn(&mut Rng) -> String;

fn one<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn sometimes<'a>(rng: &mut Rng, one_in: u8, choices: &[&'a str]) -> &'a str {
    if rng.u8(..one_in) == 0 { one(rng, choices) } else { "" }
}

/// A list of members and aliases. Those after the first may be negated.
fn list(rng: &mut Rng, aliases: &[&str], member: MemberSource) -> String {
    let items = (0..rng.usize(1..4)).map(|position| {
        let negation = if position > 0 { sometimes(rng, 3, &["!"]) } else { "" };
        let is_alias = !aliases.is_empty() && rng.u8(..3) == 0;
        format!("{negation}{}", if is_alias { one(rng, aliases).into() } else { member(rng) })
    });
    Vec::from_iter(items).join(", ")
}

fn command(rng: &mut Rng) -> String {
    match rng.u8(..10) {
        0 => "ALL".into(),
        1 => "/usr/local/t/".into(),
        2 => one(rng, &EDITS).into(),
        3 | 4 => one(rng, &PROGRAMS).into(),
        _ => format!("{} {}", one(rng, &PROGRAMS), one(rng, &PATTERNS)),
    }
}

fn sudoers(rng: &mut Rng) -> String {
    let from = |choices: &'static [&str]| move |rng: &mut Rng| one(rng, choices).to_owned();
    let mut text = String::from("Defaults secure_path=/usr/bin, !authenticate\n");
    for _ in 0..2 {
        text += &format!("{}\n", sometimes(rng, 2, &DEFAULTS));
    }
    let kinds: [(&str, &str, MemberSource); 4] = [
        ("User", "U", &from(&PEOPLE)),
        ("Host", "H", &from(&HOSTS)),
        ("Runas", "R", &from(&TARGETS)),
        ("Cmnd", "C", &command),
    ];
    for (kind, letter, member) in kinds {
        let (first, second) = (list(rng, &[], member), list(rng, &[&format!("{letter}1")], member));
        text += &format!("{kind}_Alias {letter}1 = {first} : \\\n  {letter}2 = {second}\n");
    }
    for _ in 0..rng.usize(3..8) {
        let commands = Vec::from_iter((0..rng.usize(1..4)).map(|_| {
            let (users, groups) =
                (list(rng, &["R1", "R2"], &from(&TARGETS)), list(rng, &[], &from(&GROUPS)));
            let run_as = match rng.u8(..8) {
                0..3 => format!("({users})"),
                3 => format!("({users} : {groups})"),
                4 if rng.bool() => format!("(: {groups})"),
                _ => String::new(),
            };
            let options = format!("{} {}", sometimes(rng, 12, &TIMES), sometimes(rng, 4, &TAGS));
            let what = if rng.u8(..3) == 0 { one(rng, &["C1", "C2"]).into() } else { command(rng) };
            format!("{run_as} {options} {}{what}", sometimes(rng, 5, &["!"]))
        }));
        let (users, hosts) =
            (list(rng, &["U1", "U2"], &from(&PEOPLE)), list(rng, &["H1", "H2"], &from(&HOSTS)));
        text += &format!("{users} {hosts} = {}\n", commands.join(", "));
    }
    text
}

/// A command line, and the patterns that take its arguments only in sudo.
fn attempt(rng: &mut Rng) -> (String, &'static [&'static str]) {
    let target = sometimes(
        rng,
        2,
        &[
            "-u daemon",
            "-u bin",
            "-u '#1'",
            "-u sys",
            "-g tape",
            "-u root -g tape",
            "-u daemon -g audio",
        ],
    );
    if rng.u8(..6) == 0 {
        let (target, file) =
            (sometimes(rng, 4, &["-u daemon"]), one(rng, &["one", "two", "sub/one"]));
        return (format!("EDITOR=/usr/local/editor sudoedit -n {target} /etc/t/{file}"), &[]);
    }
    let (arguments, stretched) = ARGUMENTS[rng.usize(..ARGUMENTS.len())];
    let program = one(rng, &["a", "a", "b", "sub/a", "link", ".hidden"]);
    let (before, after) = (sometimes(rng, 8, &["V=1"]), sometimes(rng, 8, &["V=2", "V=/2", "W=2"]));
    (format!("{before} sudo -n {target} {after} /usr/local/t/{program} {arguments}"), stretched)
}

#[test]
fn a_command_runs_exactly_when_sudo_runs_it_or_the_difference_is_reported() {
    let host = host!();
    add_users(&host, &USERS);
    host.write_program("/usr/local/editor", "#!/bin/sh\necho edits\n");
    host.write_program(
        "/usr/local/tool",
        "#!/bin/sh\necho ran \"$@\" $V $W; id -un && id -gn; true\n",
    );
    host.root(
        "set -e; groupadd -f tape; groupadd -f audio; mkdir -p /usr/local/t/sub /etc/t/sub; touch /etc/t/{one,two,sub/one}
        cd /usr/local; for name in link t/a t/b t/sub/a t/.hidden; do cp tool $name; done; ln -s ../link t/link",
    )
    .ok();
    let range = std::env::var("IMPORT_SEEDS").unwrap_or("0..10".into());
    let [first, end] =
        <[_; 2]>::from(range.split_once("..").unwrap()).map(|seed| seed.parse::<u64>().unwrap());
    let (mut ran, mut refused, mut reported, mut failures) = (0, 0, 0, Vec::new());
    for seed in first..end {
        let rng = &mut Rng::with_seed(seed);
        let text = sudoers(rng);
        let remarks = install(&host, &text);
        // cvtsudoers' JSON loses these, as the manual says.
        if !["NOT", "Defaults>", "SETENV", "Defaults@"].iter().any(|lost| text.contains(lost)) {
            assert_json_gives_the_same_rules(&host);
        }
        let says = |kind: &str, part: &str| {
            remarks.lines().any(|line| line.starts_with(kind) && line.contains(part))
        };
        let attempts = Vec::from_iter((0..30).map(|_| attempt(rng)));
        let lines = Vec::from_iter(attempts.iter().map(|(line, _)| &**line));
        let by_sudo = USERS.map(|(user, _)| outcomes(&host, user, &lines, false));
        set_sudoers(&host, &permissive(&text));
        for ((user, _), by_sudo) in USERS.iter().zip(by_sudo) {
            let by_rules = outcomes(&host, user, &lines, true);
            for (((line, stretched), (_, theirs)), (_, ours)) in
                attempts.iter().zip(by_sudo).zip(by_rules)
            {
                let sets_variable = line.contains("V=") || line.contains("W=");
                let meets_sudos_fault = line.contains("-u")
                    && line.contains("-g")
                    && says("wider", "overlooks an alias");
                let is_reported = if ours.is_empty() {
                    stretched.iter().any(|pattern| says("stricter", &format!(" {pattern}`")))
                        || (line.contains("'x y'") && says("stricter", "An argument with a space"))
                        || (line.contains("-g") && says("stricter", "with any -g"))
                        || (sets_variable && says("stricter", "with these variables set"))
                } else {
                    (sets_variable || !stretched.is_empty()) && says("wider", "SETENV or EXEC")
                };
                match () {
                    _ if ours == theirs && ours.is_empty() => refused += 1,
                    _ if ours == theirs => ran += 1,
                    _ if is_reported || meets_sudos_fault => reported += 1,
                    _ => failures.push(format!(
                        "seed {seed}, {user}: {line}: sudo {theirs:?}, rules {ours:?}\n{text}"
                    )),
                }
            }
        }
    }
    println!("{ran} ran, {refused} were refused, and {reported} differed as reported");
    assert!(
        failures.is_empty(),
        "{} differ:\n{}",
        failures.len(),
        failures[..failures.len().min(5)].join("\n")
    );
    assert!(ran > 5 * reported && ran > refused / 10);
}
