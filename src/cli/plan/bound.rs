//! `plan bound`: the trade-off curve, or one point of it.

use std::io::{self, Write};
use std::path::PathBuf;

use serde_json::{Value, json};

use super::chart::Chart;
use super::units::{self, Amount};
use super::{Error, Shape, print};
use crate::theory::{Curve, Parameters, Point};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  The curve of Shum's paper, as a table and a chart:
    mendfs plan bound --size 84 --data 4 --helpers 4 --lost 3 --svg tradeoff.svg
  The least traffic for two of 10+4, if each node stores a tenth:
    mendfs plan bound --size 10GiB --data 10 --helpers 12 --lost 2 --storage 1GiB")]
pub struct Args {
    /// The size of the file: a plain number, or bytes such as 10GiB
    #[arg(long, value_name = "B", value_parser = units::amount)]
    size: Amount,
    #[command(flatten)]
    shape: Shape,
    /// Answer for this storage per node only (at least B/K)
    #[arg(long, value_name = "A", value_parser = units::amount)]
    storage: Option<Amount>,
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

pub fn run(args: &Args, as_json: bool, out: &mut dyn Write) -> Result<(), Error> {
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
        (chart.svg().and_then(|svg| std::fs::write(path, svg)))
            .map_err(|cause| Error::Chart { path: path.clone(), cause })?;
    }

    match chosen {
        Some(point) => {
            print_point(args, point, curve_alone.at(size, point.storage)?, as_json, out)?
        }
        None if as_json => {
            let list = |corners: &[Corner]| corners.iter().map(corner_json).collect::<Value>();
            let curves = json!({ "curve": list(&together), "without_cooperation": list(&alone) });
            print::json(out, &curves)?;
        }
        None => {
            writeln!(out, "{}\n\nCorners with cooperation:", heading(args))?;
            print_corners(args, &together, out)?;
            writeln!(out, "\nCorners without cooperation (r = 1):")?;
            print_corners(args, &alone, out)?;
            writeln!(
                out,
                "\nEach newcomer receives gamma: beta1 from each helper, and beta2 from"
            )?;
            writeln!(
                out,
                "each other newcomer. The curve is straight between corners, then level."
            )?;
        }
    }
    Ok(())
}

fn heading(args: &Args) -> String {
    format!("Least repair traffic for B = {}, {}", args.size.unit.show(args.size.value), args.shape)
}

fn corners(parameters: Parameters, curve: &Curve, size: f64) -> Result<Vec<Corner>, Error> {
    let mut corners = Vec::new();
    for &packets in curve.corners() {
        corners.push(Corner {
            point: curve.at(size, size * f64::from(packets.storage) / f64::from(packets.size))?,
            storage: fraction(packets.storage.into(), packets.size.into()),
            gamma: fraction(parameters.gamma(packets), packets.size.into()),
        });
    }
    Ok(corners)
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

fn print_corners(args: &Args, corners: &[Corner], out: &mut dyn Write) -> io::Result<()> {
    let rows = corners.iter().map(|Corner { point, storage, gamma }| {
        let [a, b, c, d] = [point.storage, point.gamma, point.beta1, point.beta2]
            .map(|value| args.size.unit.show(value));
        [a, b, c, d, storage.clone(), gamma.clone()]
    });
    print::table(out, ["storage", "gamma", "beta1", "beta2", "storage/B", "gamma/B"], rows)
}

fn print_point(
    args: &Args,
    together: Point,
    alone: Point,
    as_json: bool,
    out: &mut dyn Write,
) -> io::Result<()> {
    if as_json {
        let mut value = point_json(together);
        value["without_cooperation"] = point_json(alone);
        return print::json(out, &value);
    }
    let show = |value| args.size.unit.show(value);
    writeln!(out, "{}, storage {}\n", heading(args), show(together.storage))?;
    let rows = [("with cooperation", together), ("without", alone)]
        .map(|(name, p)| [name.to_owned(), show(p.gamma), show(p.beta1), show(p.beta2)]);
    print::table(out, ["", "per newcomer (gamma)", "per helper (beta1)", "exchange (beta2)"], rows)
}
