//! `fwmount --generate WHAT`: the man page and the shell completions.

use std::{fmt::Write as _, io};

use bstr::ByteSlice;
use clap::{Arg, Command, CommandFactory, ValueEnum};
use clap_complete::Shell;
use clap_mangen::{
    Man,
    roff::{Roff, bold, italic, roman},
};

use super::{Outcome, args::Cli, output};
use crate::error::Result;

#[derive(Clone, Copy, ValueEnum)]
pub enum Artefact {
    Man,
    Bash,
    Zsh,
    Fish,
}

pub fn run(artefact: Artefact) -> Result<Outcome> {
    let mut command = Cli::command();
    let mut text = Vec::new();
    let shell = match artefact {
        Artefact::Man => None,
        Artefact::Bash => Some(Shell::Bash),
        Artefact::Zsh => Some(Shell::Zsh),
        Artefact::Fish => Some(Shell::Fish),
    };
    match shell {
        Some(shell) => clap_complete::generate(shell, &mut command, "fwmount", &mut text),
        None => man_page(command, &mut text)?,
    }
    if matches!(artefact, Artefact::Zsh) {
        text = with_commands_first(&text.to_str_lossy()).into();
    }
    output::print(text)?;
    Ok(Outcome::Done)
}

/// clap's script for zsh takes the first word for the inputs of a mount, and looks for a command only
/// in the second. Here the first word is a command or a file, and after a file the mount goes on.
/// Options are also offered after the operands, which two colons would prevent.
fn with_commands_first(script: &str) -> String {
    let options = script.lines().skip_while(|line| !line.contains("_arguments \""));
    let options: Vec<_> = options.take_while(|line| !line.starts_with("':paths")).collect();
    let mount =
        format!("(*)\n{}\n'*:path:_files' && ret=0\n;;\n        esac\n", options.join("\n"));
    let lines = script.split_inclusive('\n').filter(|line| !line.starts_with("':paths"));
    let first_word = "': :{_alternative commands:command:_fwmount_commands files:input:_files}'";
    lines
        .collect::<String>()
        .replace("$line[2]", "$line[1]")
        .replace("\":: :_fwmount_commands\"", first_word)
        .replace("\n'*::", "\n'*:")
        .replacen("        esac\n", &mount, 1)
}

/// One page for all commands, where clap_mangen alone would make one each.
fn man_page(mut command: Command, page: &mut Vec<u8>) -> io::Result<()> {
    command.build();
    let mut synopsis = Roff::new();
    let mut commands = Roff::new();
    synopsis
        .control("SH", ["SYNOPSIS"])
        .text([bold("fwmount"), roman(" [OPTIONS] INPUT... [MOUNTPOINT]")]);
    commands.control("SH", ["COMMANDS"]);
    for subcommand in command.get_subcommands() {
        let all = subcommand.get_arguments();
        let own: Vec<_> =
            all.filter(|arg| !arg.is_global_set() && arg.get_id() != "help").collect();
        let name = format!("fwmount {}", subcommand.get_name());
        let operands: String =
            own.iter().filter(|arg| arg.is_positional()).map(|arg| format!(" {arg}")).collect();
        synopsis
            .control("br", [])
            .text([bold(&name), roman(format!(" [OPTIONS]{}", operands.replace(['<', '>'], "")))]);
        let about = subcommand.get_long_about().or(subcommand.get_about()).unwrap_or_default();
        commands.control("SS", [name.as_str()]).text([roman(about.to_string())]);
        for arg in own {
            let help = arg.get_long_help().or(arg.get_help()).unwrap_or_default();
            let heading =
                if arg.is_positional() { italic(heading(arg)) } else { bold(heading(arg)) };
            commands.control("TP", []).text([heading]).text([roman(help.to_string())]);
        }
    }
    let man = Man::new(command);
    man.render_title(page)?;
    man.render_name_section(page)?;
    synopsis.to_writer(page)?;
    man.render_description_section(page)?;
    man.render_options_section(page)?;
    commands.to_writer(page)?;
    page.extend_from_slice(include_bytes!("../../man/sections.roff"));
    Ok(())
}

fn heading(arg: &Arg) -> String {
    let mut heading = String::new();
    if let (Some(short), Some(_)) = (arg.get_short(), arg.get_long()) {
        let _ = write!(heading, "-{short}, ");
    }
    heading + &arg.to_string().replace(['<', '>', '[', ']'], "")
}
