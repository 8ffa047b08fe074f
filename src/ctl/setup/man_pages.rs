//! Man pages and shell completions, made from the programs' own definitions of their flags.

use base::error::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use std::{fs, path::Path};

pub fn run(prefix: &Path, sessionctl: clap::Command) -> Result<()> {
    let write = |path: String, content: Vec<u8>| {
        let path = prefix.join("share").join(path);
        path.parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| fs::write(&path, content))
            .context(path.display())
    };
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
