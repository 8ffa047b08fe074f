//! Without a terminal, `recording = "output"` keeps only the input that a shell reads as commands.

use super::{STORE, ended, recording, text};
use crate::host::quote;

#[test]
fn a_shells_commands_are_kept_and_all_other_input_is_counted() {
    let host = host!(recording("recording = 'output'"));
    host.root("echo netop:SECRET | chpasswd; echo 'netop ALL=(ALL) PASSWD: /bin/sh, /usr/bin/sh' >/etc/sudoers.d/asks").ok();
    let as_ansible_does =
        r#"/bin/sh -c 'sudo -H -S -p "pw:" /bin/sh -c "echo BECOME-SUCCESS; python3" && sleep 0'"#;
    // The parts of each input are commands and other input in turn.
    for (command, parts) in [
        ("/bin/sh -c 'python3 && sleep 0'", &["", "args = {'password': 'SECRET'}\n"][..]),
        (as_ansible_does, &["", "SECRET\nargs = {'password': 'SECRET'}\n"]),
        ("cat >file", &["", "SECRET"]),
        ("read -r line", &["", "SECRET\n"]),
        ("true", &["", "SECRET that nobody reads\n"]),
        ("", &["ls\necho a >>file\n"]),
        ("sudo -s", &["ls\necho a >>/tmp/file\nls\necho b >>/tmp/file\nexit\n"]),
        ("sudo -i", &["id\ncat >/tmp/file\n", "SECRET\nSECRET\n"]),
        ("sh", &["ls\necho a >>file\n"]),
        ("bash -s one", &["exec python3\n", "a = 'SECRET'\n"]),
        ("bash", &["head -c 7 >file\n", "SECRET\n", "echo a >>file\nls\n"]),
        ("bash", &["head -c 7 >file\n", "SECRET\n", "echo a >>file\nexit\n"]),
        ("bash", &["head -c 7 >file; exit\n", "SECRET\n"]),
        ("bash", &["head -c 7 >file; . /etc/profile\n", "SECRET\n"]),
        ("bash -lic 'read -r line; :' 2>&-", &["", "SECRET\n"]),
        (
            "bash",
            &[
                "sudo -S sh -c :\n",
                "SECRET\n",
                "sudo bash\necho a >>/tmp/file\ntee >/dev/null\n",
                "SECRET",
            ],
        ),
    ] {
        let input = parts.concat();
        host.root(&format!(
            "printf %s {} | ssh -T netop@localhost {}",
            quote(&input),
            quote(command)
        ))
        .ok();
        let shown = text(&host, &ended(&host));
        let kept = String::from_iter(
            shown.lines().filter_map(|line| Some(format!("{}\n", line.strip_prefix("< ")?))),
        );
        let counts =
            shown.lines().filter_map(|line| line.strip_suffix(" bytes of input were not stored]"));
        let counted: usize = counts.map(|count| count[1..].parse::<usize>().unwrap()).sum();
        assert_eq!(kept, String::from_iter(parts.iter().step_by(2).copied()), "{command}: {shown}");
        assert_eq!(kept.len() + counted, input.len(), "{command}: {shown}");
        host.root(&format!("! grep -r SECRET {STORE}")).ok();
    }
}

#[test]
fn a_long_script_is_kept_whole_and_bulk_data_passes_unchanged() {
    let host = host!(recording("recording = 'output'"));
    host.root("seq 20000 | sed 's/.*00$/ls >\\/dev\\/null #&/; s/^[0-9]/echo &/' >/tmp/script")
        .ok();
    for shell in ["bash", "sh"] {
        host.root(&format!("ssh netop@localhost {shell} </tmp/script >/dev/null")).ok();
        let id = ended(&host);
        host.root(&format!(
            "sessionctl replay {id} --text | sed -n 's/^< //p' | cmp - /tmp/script"
        ))
        .ok();
    }
    let sums = host.root("head -c 20M /dev/urandom >/tmp/data; sha256sum </tmp/data; { echo sha256sum; cat /tmp/data; } | ssh netop@localhost bash");
    assert_eq!(sums.ok().lines().next(), sums.ok().lines().nth(1));
    assert!(super::stored(&host, &ended(&host)).len() < 200_000);
}
