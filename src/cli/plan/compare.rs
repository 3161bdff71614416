//! `plan compare`: three ways to rebuild the same nodes.

use serde_json::json;

use super::print;
use super::units::{self, Amount};
use crate::cli::{Result, values};
use crate::theory::{self, Comparison};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  The closing comparison of Shum's paper:
    mendfs plan compare --size 84 --nodes 7 --data 4 --lost 3
  Two members of a 10+4 volume that holds 40 TB:
    mendfs plan compare --size 40TB --nodes 14 --data 10 --lost 2")]
pub struct Args {
    /// The size of the file: a plain number, or bytes such as 40TB
    #[arg(long, value_name = "B", value_parser = units::amount)]
    size: Amount,
    /// The nodes that store it, the lost ones included
    #[arg(long, value_name = "N", value_parser = values::count)]
    nodes: usize,
    /// Any K nodes must give the file back (at most 64)
    #[arg(long, value_name = "K", value_parser = values::count)]
    data: usize,
    /// The nodes to rebuild (at most N - K)
    #[arg(long, value_name = "R", value_parser = values::count)]
    lost: usize,
}

pub fn answer(args: &Args, as_json: bool) -> Result<String> {
    let &Args { size, nodes, data, lost } = args;
    let Comparison { individual, one_by_one, cooperative, .. } =
        theory::compare(size.value, nodes, data, lost)?;
    if as_json {
        let value = json!({ "individual": individual, "one_by_one": one_by_one, "cooperative": cooperative });
        return Ok(print::json(&value));
    }

    let show = |value| size.unit.show(value);
    let ways =
        [("individual", individual), ("one by one", one_by_one), ("cooperative", cooperative)];
    let rows = ways.map(|(name, each)| {
        [
            name.to_owned(),
            show(each),
            show(each * lost as f64),
            print::percent(1.0 - each / individual),
        ]
    });
    let table = print::table(["repair", "per newcomer", "in all", "saving"], rows);
    let (size, storage) = (show(size.value), show(size.value / data as f64));
    Ok(format!(
        "\
Least repair traffic for B = {size}, n = {nodes}, k = {data}, r = {lost}, storage {storage}

{table}
Every survivor helps; one by one, so does each node already rebuilt.
These bound any code. `mendfs plan durability` gives what a volume moves.
"
    ))
}
