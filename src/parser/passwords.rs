//! Guesses from shell lines and prompts whether a line of a login's input is a password.

use command::sudo::is_stdin_option;
use host::{paths::basename, programs};
use rpc::parser::PasswordGuess;

fn words(command: &[u8]) -> impl Iterator<Item = &[u8]> {
    command.split(|byte| byte.is_ascii_whitespace() || b"'\";&|(".contains(byte))
}

/// `command` is what the client asked for.
pub fn guess(command: &[u8]) -> PasswordGuess {
    PasswordGuess {
        first_line_may_be_one: pipes_input_to_a_password_reader(command),
        unread_input_may_be_one: words(command)
            .any(|word| programs::is_listed("sudo su passwd", basename(word))),
    }
}

/// Whether ssh runs `sudo -S` on another host, where it cannot be seen how much sudo reads.
pub fn has_sudo_with_stdin(ssh_arguments: &[u8]) -> bool {
    words(ssh_arguments).skip_while(|word| basename(word) != b"sudo").any(is_stdin_option)
}

/// Whether the shell line pipes into `sudo -S` or `su` what may have come from the login's input, as
/// in `cat | sudo -S` or `read p; echo $p | sudo -S`. That is read before sudo is known to run.
fn pipes_input_to_a_password_reader(line: &[u8]) -> bool {
    let stages = Vec::from_iter(line.split(|byte| *byte == b'|'));
    let is_separator = |byte: &u8| b";&\n".contains(byte);
    stages.windows(2).any(|pair| {
        let writer = pair[0].rsplit(is_separator).next().unwrap_or_default();
        let reader = pair[1].split(is_separator).next().unwrap_or_default();
        let program = |stage| words(stage).find(|word| !word.is_empty()).map(basename);
        let is_literal = !writer.iter().any(|byte| b"$`".contains(byte))
            && program(writer).is_none_or(|name| programs::is_listed("echo printf", name));
        let reads_a_password = match program(reader) {
            Some(b"sudo") => words(reader).any(is_stdin_option),
            other => other == Some(b"su"),
        };
        reads_a_password && !is_literal
    })
}

pub fn ends_in_a_prompt(output: &[u8]) -> bool {
    let line = output.rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
    let line = String::from_utf8_lossy(line).to_lowercase();
    line.trim_end().ends_with(':')
        && ["password", "passphrase", "[sudo"].iter().any(|word| line.contains(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_line_is_hidden_if_it_may_be_piped_to_sudo() {
        for (line, is_hidden) in [
            ("cat | sudo -S id", true),
            ("cd /; head -n 1|/usr/bin/sudo -kS id", true),
            ("read -r p; echo \"$p\" | sudo --stdin id", true),
            ("cat | su -c id", true),
            ("echo word | sudo -S id; cat >file", false),
            ("cat | sudo tee f; ls -S f", false),
            ("cat || sudo -S id", false),
            ("cat | sort -S 1M", false),
        ] {
            assert_eq!(guess(line.as_bytes()).first_line_may_be_one, is_hidden, "{line}");
        }
    }

    #[test]
    fn a_prompt_names_a_password_and_waits_on_its_line() {
        let outputs =
            ["Enter password: ", "x\n[sudo] Passwort:", "password:\n", "Name: ", "password"];
        let found = outputs.map(|output| ends_in_a_prompt(output.as_bytes()));
        assert_eq!(found, [true, true, false, false, false]);
    }
}
