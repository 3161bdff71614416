//! `mendfs plan`: capacity, and the questions of [`crate::theory`]. It touches no volume.

mod bound;
mod capacity;
mod chart;
mod compare;
mod durability;
mod print;
mod simulate;
#[cfg(test)]
mod tests;
mod units;

use super::{Failure, Result, values};
use crate::theory::{self, Parameters};

/// Work out which code to use, and what its repairs will cost
#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  mendfs plan capacity 4TB 4TB 8TB 12TB 16TB 16TB
  mendfs plan durability --members 8 --member-size 12TB --link-speed 200MB/s
  mendfs plan bound --size 84 --data 4 --helpers 4 --lost 3")]
pub struct Args {
    #[command(subcommand)]
    question: Question,
    /// Print JSON
    #[arg(long, global = true, display_order = 100)]
    json: bool,
}

#[derive(Debug, clap::Subcommand)]
enum Question {
    /// What a set of disks of any sizes will hold
    Capacity(capacity::Args),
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
    #[arg(long, value_name = "K", value_parser = values::count)]
    data: usize,
    /// The survivors that each newcomer downloads from (K to 1000)
    #[arg(long, value_name = "D", value_parser = values::count)]
    helpers: usize,
    /// The nodes that are rebuilt together (at most 1000)
    #[arg(long, value_name = "R", value_parser = values::count)]
    lost: usize,
}

impl Shape {
    fn parameters(&self) -> Result<Parameters> {
        Ok(Parameters::new(self.data, self.helpers, self.lost)?)
    }
}

impl std::fmt::Display for Shape {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "k = {}, d = {}, r = {}", self.data, self.helpers, self.lost)
    }
}

impl From<theory::Error> for Failure {
    fn from(error: theory::Error) -> Self {
        Self::usage(error)
    }
}

impl Args {
    pub fn run(self) -> Result<()> {
        super::print::text(&self.answer()?)
    }

    fn answer(self) -> Result<String> {
        match self.question {
            Question::Capacity(question) => capacity::answer(&question, self.json),
            Question::Durability(question) => durability::answer(&question, self.json),
            Question::Bound(question) => bound::answer(&question, self.json),
            Question::Compare(question) => compare::answer(&question, self.json),
            Question::Simulate(question) => simulate::answer(&question, self.json),
        }
    }
}
