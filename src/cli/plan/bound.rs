//! `plan bound`: the trade-off curve, one point of it, or the smallest cut at a point off it.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::chart::Chart;
use super::units::{self, Amount};
use super::{Shape, print};
use crate::cli::{Failure, Result};
use crate::theory::{Curve, Packets, Parameters, Point};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  The curve of Shum's paper, as a table and a chart:
    mendfs plan bound --size 84 --data 4 --helpers 4 --lost 3 --svg tradeoff.svg
  The least traffic for two of 10+4, if each node stores a tenth:
    mendfs plan bound --size 10GiB --data 10 --helpers 12 --lost 2 --storage 1GiB
  The largest file that survives every history of repairs with this traffic:
    mendfs plan bound --size 84 --data 4 --helpers 4 --lost 3 --storage 21 --beta1 7 --beta2 3.5")]
pub struct Args {
    /// The size of the file: a plain number, or bytes such as 10GiB
    #[arg(long, value_name = "B", value_parser = units::amount)]
    size: Amount,
    #[command(flatten)]
    shape: Shape,
    /// Answer for this storage per node only (at least B/K)
    #[arg(long, value_name = "A", value_parser = units::amount)]
    storage: Option<Amount>,
    /// With --storage and --beta2: the traffic from each helper, to find the smallest cut
    #[arg(long, value_name = "AMOUNT", value_parser = units::traffic, requires_all = ["storage", "beta2"], conflicts_with = "svg")]
    beta1: Option<Amount>,
    /// The traffic from each other newcomer
    #[arg(long, value_name = "AMOUNT", value_parser = units::traffic, requires = "beta1")]
    beta2: Option<Amount>,
    /// Also draw the curve into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// A corner at the user's size, and exactly, as fractions of that size.
struct Corner {
    point: Point,
    storage: String,
    gamma: String,
}

pub fn answer(args: &Args, as_json: bool) -> Result<String> {
    if let (Some(storage), Some(beta1), Some(beta2)) = (args.storage, args.beta1, args.beta2) {
        return smallest_cut(args, [storage, beta1, beta2].map(|amount| amount.value), as_json);
    }
    let size = args.size.value;
    let parameters = args.shape.parameters()?;
    let (curve, curve_alone) = (parameters.curve(), parameters.without_cooperation().curve());
    let together = corners(parameters, &curve, size)?;
    let alone = corners(parameters.without_cooperation(), &curve_alone, size)?;
    let chosen = args.storage.map(|storage| curve.at(size, storage.value)).transpose()?;

    if let Some(path) = &args.svg {
        let points = |corners: &[Corner]| corners.iter().map(|corner| corner.point).collect();
        let chart = Chart {
            title: heading(args),
            unit: args.size.unit,
            together: points(&together),
            alone: points(&alone),
            chosen,
        };
        let written = chart.svg().and_then(|svg| std::fs::write(path, svg));
        written.map_err(Failure::at(format!("cannot write the chart to {path:?}")))?;
    }

    Ok(match chosen {
        Some(point) => one_point(args, point, curve_alone.at(size, point.storage)?, as_json),
        None if as_json => {
            let list = |corners: &[Corner]| corners.iter().map(corner_json).collect::<Value>();
            print::json(&json!({ "curve": list(&together), "without_cooperation": list(&alone) }))
        }
        None => format!(
            "\
{}

Corners with cooperation:
{}
Corners without cooperation (r = 1):
{}
Each newcomer receives gamma: beta1 from each helper, and beta2 from
each other newcomer. The curve is straight between corners, then level.
",
            heading(args),
            corner_table(args, &together),
            corner_table(args, &alone)
        ),
    })
}

fn smallest_cut(args: &Args, [storage, beta1, beta2]: [f64; 3], as_json: bool) -> Result<String> {
    let cut = args.shape.parameters()?.min_cut(storage, beta1, beta2)?;
    // A point of the curve, typed as fractions, may be a rounding error short of it.
    let enough = cut.capacity >= args.size.value * (1.0 - 1e-12);
    if as_json {
        let value = json!({ "min_cut": cut.capacity, "cut_type": cut.stages, "enough": enough });
        return Ok(print::json(&value));
    }
    let show = |value| args.size.unit.show(value);
    Ok(format!(
        "For {}, the smallest cut is {}, of type {:?}: Theorem 1 {} a file of {}.\n",
        args.shape,
        show(cut.capacity),
        cut.stages,
        if enough { "allows" } else { "rules out" },
        show(args.size.value)
    ))
}

fn heading(args: &Args) -> String {
    format!("Least repair traffic for B = {}, {}", args.size.unit.show(args.size.value), args.shape)
}

fn corners(parameters: Parameters, curve: &Curve, size: f64) -> Result<Vec<Corner>> {
    let corner = |(point, &packets): (Point, &Packets)| Corner {
        point,
        storage: fraction(packets.storage.into(), packets.size.into()),
        gamma: fraction(parameters.gamma(packets), packets.size.into()),
    };
    Ok(curve.corners(size)?.into_iter().zip(curve.exact_corners()).map(corner).collect())
}

fn fraction(numerator: u64, denominator: u64) -> String {
    let (mut common, mut rest) = (numerator, denominator);
    while rest != 0 {
        (common, rest) = (rest, common % rest);
    }
    format!("{}/{}", numerator / common, denominator / common)
}

fn point_json(Point { storage, gamma, beta1, beta2, .. }: Point) -> Value {
    json!({ "storage": storage, "gamma": gamma, "beta1": beta1, "beta2": beta2 })
}

fn corner_json(corner: &Corner) -> Value {
    let mut value = point_json(corner.point);
    value["share_of_size"] = json!({ "storage": corner.storage, "gamma": corner.gamma });
    value
}

fn corner_table(args: &Args, corners: &[Corner]) -> String {
    let rows = corners.iter().map(|Corner { point, storage, gamma }| {
        let [a, b, c, d] = [point.storage, point.gamma, point.beta1, point.beta2]
            .map(|value| args.size.unit.show(value));
        [a, b, c, d, storage.clone(), gamma.clone()]
    });
    print::table(["storage", "gamma", "beta1", "beta2", "storage/B", "gamma/B"], rows)
}

fn one_point(args: &Args, together: Point, alone: Point, as_json: bool) -> String {
    if as_json {
        let mut value = point_json(together);
        value["without_cooperation"] = point_json(alone);
        return print::json(&value);
    }
    let show = |value| args.size.unit.show(value);
    let rows = [("with cooperation", together), ("without", alone)]
        .map(|(name, p)| [name.to_owned(), show(p.gamma), show(p.beta1), show(p.beta2)]);
    let header = ["", "per newcomer (gamma)", "per helper (beta1)", "exchange (beta2)"];
    let table = print::table(header, rows);
    format!("{}, storage {}\n\n{table}", heading(args), show(together.storage))
}
