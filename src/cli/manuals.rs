//! `routepilot manuals`: man pages and shell completions, from the definitions that the program runs on.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use super::Cli;

const EVERY_SETTING: &str = include_str!("../../config/routepilot.toml");
const SOURCE: &str = concat!("routepilot ", env!("CARGO_PKG_VERSION"));

#[derive(clap::Args)]
pub struct Options {
    /// Where to write them, such as /usr/local/share
    #[arg(value_name = "DIR")]
    share: PathBuf,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    write_pages(&options.share, &command)?;
    write(&options.share.join("man/man5/routepilot.toml.5"), settings_page().as_bytes())?;
    for (shell, file) in [
        (Shell::Bash, "bash-completion/completions/routepilot"),
        (Shell::Zsh, "zsh/vendor-completions/_routepilot"),
        (Shell::Fish, "fish/vendor_completions.d/routepilot.fish"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "routepilot", &mut script);
        write(&options.share.join(file), &script)?;
    }
    Ok(())
}

fn write_pages(share: &Path, command: &clap::Command) -> anyhow::Result<()> {
    let man = Man::new(command.clone()).section("8").source(SOURCE);
    let mut page = Vec::new();
    man.render(&mut page)?;
    page.extend(b".SH SEE ALSO\nroutepilot.toml(5), and the guides in /usr/share/doc/routepilot\n");
    write(&share.join("man/man8").join(man.get_filename()), &page)?;
    for subcommand in command.get_subcommands() {
        write_pages(share, subcommand)?;
    }
    Ok(())
}

/// The annotated sample itself, so that the page cannot drift from it.
fn settings_page() -> String {
    let mut page = format!(
        ".TH routepilot.toml 5 \"\" \"{SOURCE}\"
.SH NAME
routepilot.toml \\- configuration of the routepilot route controller
.SH SYNOPSIS
{}
.SH DESCRIPTION
One TOML file. Durations, rates and percentages carry units. An unknown key is an error.
.SH SETTINGS
.nf
",
        crate::config::DEFAULT_PATH
    );
    for line in EVERY_SETTING.lines() {
        let font = if line.starts_with('#') { 'R' } else { 'B' };
        page += &format!("\\&\\f{font}{}\\fR\n", line.replace('\\', "\\e").replace('-', "\\-"));
    }
    page + ".fi\n.SH SEE ALSO\nroutepilot(8), routepilot\\-check(8), /usr/share/doc/routepilot/docs/reference/configuration.md\n"
}

fn write(file: &Path, contents: &[u8]) -> anyhow::Result<()> {
    let written = file.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(file, contents));
    written.with_context(|| format!("cannot write {}", file.display()))
}
