//! Man pages and shell completions, made from the programs' own definitions of their flags, and
//! from the manual.

use super::markdown;
use base::error::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use roff::{Roff, roman};
use std::{fs, path::Path};

const RULES: &str = include_str!("../../../docs/rules.md");
const AGENT: &str = include_str!("../../../docs/agent.md");
const PEOPLE: &str = include_str!("../../../docs/people.md");
const CONFIGURATION: &str = include_str!("../../../docs/configuration.md");

/// Returns the name and the content of each page of section 5.
fn file_pages() -> Result<Vec<(String, String)>> {
    let files = [
        ("commands.yaml", "rules for commands", RULES.to_owned()),
        ("agent.yaml", "rules for the forwarded SSH agent", AGENT.to_owned()),
        ("people.yaml", "the people behind shared accounts", PEOPLE.to_owned()),
        ("config.toml", "configuration of session-wrapper", configuration_of("config.toml")?),
        ("authd.toml", "configuration of session-authd", configuration_of("authd.toml")?),
    ];
    let names = files.each_ref().map(|(file, ..)| format!("session-wrapper-{file}"));
    let page = |(name, (_, summary, text)): (&String, (_, _, String))| {
        let others = names.iter().filter(|other| *other != name).map(|other| format!("{other}(5)"));
        let others = Vec::from_iter(others).join(", ");
        let mut page = Roff::new();
        // Keys and paths must not be hyphenated. groff restores `nh` and `ad` from HY and AD.
        page.control("nr", ["HY", "0"]).control("ds", ["AD", "l"]);
        let release = concat!("session-wrapper ", env!("CARGO_PKG_VERSION"));
        // No date, and no manual's title, for which the long names leave no room.
        page.control("TH", [name, "5", r"\&", release, r"\&"]);
        page.control("nh", []).control("ad", ["l"]);
        // These three would be shown as accents and quotes, which cannot be pasted into a rule.
        page.control("tr", [r"~\(ti^\(ha`\(ga"]);
        page.control("SH", ["NAME"]).text([roman(format!("{name} - {summary}"))]);
        page.extend([markdown::to_roff(&text).context(name)?]);
        page.control("SH", ["SEE ALSO"]);
        page.text([roman(format!(
            "session-wrapper(1), {others}, session-authd(8), sessionctl(8)"
        ))]);
        page.control("PP", []).text([roman(
            "The .md files are in share/doc/session-wrapper, under /usr or /usr/local.",
        )]);
        Ok((format!("{name}.5"), page.render()))
    };
    names.iter().zip(files).map(page).collect()
}

/// Returns the introduction of the page about configuration, and the section whose heading names `file`.
fn configuration_of(file: &str) -> Result<String> {
    let mut sections = CONFIGURATION.split("\n## ");
    let introduction = sections.next().unwrap_or_default();
    let section = sections
        .find(|section| section.lines().next().is_some_and(|heading| heading.contains(file)))
        .ok_or_else(|| error!("configuration.md has no section about {file}"))?;
    Ok(format!("{introduction}\n## {section}"))
}

pub fn run(prefix: &Path, sessionctl: clap::Command) -> Result<()> {
    let write = |path: String, content: Vec<u8>| {
        let path = prefix.join("share").join(path);
        path.parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| fs::write(&path, content))
            .context(path.display())
    };
    for (name, content) in file_pages()? {
        write(format!("man/man5/{name}"), content.into())?;
    }
    let programs = [
        (config::wrapper_flags::WrapperFlags::command(), "1"),
        (daemon_config::authd_flags::AuthdFlags::command(), "8"),
        (sessionctl, "8"),
    ];
    for (program, section) in programs {
        let mut program = program.disable_help_subcommand(true);
        program.build();
        let name = program.get_name().to_owned();
        for command in [&program]
            .into_iter()
            .chain(program.get_subcommands().filter(|command| !command.is_hide_set()))
        {
            let (page, mut content) =
                (clap_mangen::Man::new(command.clone()).section(section), Vec::new());
            page.render(&mut content).context(&name)?;
            write(format!("man/man{section}/{}", page.get_filename()), content)?;
        }
        for (shell, path) in [
            (Shell::Bash, format!("bash-completion/completions/{name}")),
            (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
            (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
        ] {
            let mut content = Vec::new();
            clap_complete::generate(shell, &mut program, &name, &mut content);
            write(path, content)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_page_has_its_own_part_of_the_manual() {
        let keys = [
            "sudo_by_run_as",
            "capture_extra_env_vars",
            "default_person",
            "sftp_server",
            "dead_time_ms",
        ];
        let pages = super::file_pages().unwrap();
        assert_eq!(pages.len(), keys.len());
        for ((name, page), own) in pages.iter().zip(keys) {
            let found = keys.into_iter().filter(|key| page.contains(key));
            assert_eq!(Vec::from_iter(found), [own], "{name}");
        }
    }
}
