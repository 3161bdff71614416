//! Shell completions and man pages, made from the same definitions as `--help`.

use std::io;
use std::path::{Path, PathBuf};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::helper::MountHelper;
use super::{Failure, Result, print};

/// Print the script that completes commands in a shell
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  source <(mendfs completions bash)")]
pub struct Completions {
    /// The shell that will run it
    #[arg(ignore_case = true)]
    shell: Shell,
}

impl Completions {
    pub fn run(self, mut program: Command) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut program, "mendfs", &mut script);
        print::text(&String::from_utf8_lossy(&script))
    }
}

/// Write the man pages
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  mendfs man-pages ~/.local/share/man")]
pub struct ManPages {
    /// They go into man1 and man8 below this
    directory: PathBuf,
}

impl ManPages {
    pub fn run(self, program: Command) -> Result<()> {
        let mut program = program.disable_help_subcommand(true);
        program.build();
        write_pages(&program, "1", &self.directory)
            .and_then(|()| write_pages(&MountHelper::command(), "8", &self.directory))
            .map_err(Failure::at(format!("cannot write to {}", self.directory.display())))
    }
}

/// The page of `command`, and those of its subcommands.
fn write_pages(command: &Command, section: &str, top: &Path) -> io::Result<()> {
    let without_examples = command.clone().after_help(None::<&str>);
    let source = concat!("mendfs ", env!("CARGO_PKG_VERSION"));
    let man = Man::new(without_examples).section(section).source(source);
    let mut page = Vec::new();
    man.render(&mut page)?;
    // clap_mangen would run these lines together.
    if let Some(notes) = command.get_after_help() {
        let mut roff = Roff::new();
        roff.control("SH", ["NOTES"]).control("nf", []);
        for line in notes.to_string().lines() {
            roff.text([roman(line)]);
        }
        page.extend(roff.control("fi", []).to_roff().bytes());
    }
    let directory = top.join(format!("man{section}"));
    std::fs::create_dir_all(&directory)?;
    std::fs::write(directory.join(man.get_filename()), page)?;
    command.get_subcommands().try_for_each(|command| write_pages(command, section, top))
}
