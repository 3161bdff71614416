//! `mendfs plan`: the questions of [`crate::theory`] on the command line. It touches no volume.

mod bound;
mod chart;
mod compare;
mod durability;
mod print;
mod simulate;
#[cfg(test)]
mod tests;
mod units;

use std::io::{self, Write};
use std::path::PathBuf;

use crate::theory::{self, Parameters};

/// Work out which code to use, and what its repairs will cost
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    question: Question,
    /// Print JSON
    #[arg(long, global = true, display_order = 100)]
    json: bool,
}

#[derive(Debug, clap::Subcommand)]
enum Question {
    /// Space, repair time and chance of loss for each code that fits your members
    Durability(durability::Args),
    /// The least repair traffic that any code can have, for each amount of storage
    Bound(bound::Args),
    /// Individual, one-by-one and cooperative repair, side by side
    Compare(compare::Args),
    /// Test a point of the bound by repairing with random linear network coding
    Simulate(simulate::Args),
}

/// The shape of a repair, in the terms of Shum's paper.
#[derive(Debug, clap::Args)]
struct Shape {
    /// Any K nodes must give the file back (at most 64)
    #[arg(long, value_name = "K", value_parser = units::count)]
    data: usize,
    /// The survivors that each newcomer downloads from (K to 1000)
    #[arg(long, value_name = "D", value_parser = units::count)]
    helpers: usize,
    /// The nodes that are rebuilt together (at most 1000)
    #[arg(long, value_name = "R", value_parser = units::count)]
    lost: usize,
}

impl Shape {
    fn parameters(&self) -> Result<Parameters, theory::Error> {
        Parameters::new(self.data, self.helpers, self.lost)
    }
}

impl std::fmt::Display for Shape {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "k = {}, d = {}, r = {}", self.data, self.helpers, self.lost)
    }
}

/// Why `plan` has no answer.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Usage(String),
    #[error("cannot write the chart to {path:?}: {cause}; give --svg another path")]
    Chart { path: PathBuf, cause: io::Error },
    #[error("cannot print the result: {0}")]
    Output(#[from] io::Error),
}

impl Error {
    /// 2 for wrong usage or impossible parameters, 1 for a failure.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Usage(_) => 2,
            Self::Chart { .. } | Self::Output(_) => 1,
        }
    }
}

impl From<theory::Error> for Error {
    fn from(error: theory::Error) -> Self {
        Self::Usage(error.to_string())
    }
}

/// Answers the question on `out`.
pub fn run(args: Args, out: &mut dyn Write) -> Result<(), Error> {
    match args.question {
        Question::Durability(question) => durability::run(&question, args.json, out),
        Question::Bound(question) => bound::run(&question, args.json, out),
        Question::Compare(question) => compare::run(&question, args.json, out),
        Question::Simulate(question) => simulate::run(&question, args.json, out),
    }?;
    Ok(out.flush()?)
}
