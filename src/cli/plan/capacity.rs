//! `plan capacity`: what a set of disks will hold.

use serde_json::json;

use super::print;
use super::units::{self, Amount, Unit};
use crate::cli::{Failure, Result, create, values};
use crate::pool::{MAX_MEMBERS, Placement};

/// As large as placement takes any member to be.
const LARGEST: f64 = (1u64 << 50) as f64;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  mendfs plan capacity 4TB 4TB 8TB 12TB 16TB 16TB
  mendfs plan capacity --parity 1 2TB 3TB 3TB

The filesystem on each disk takes its own share first, commonly 1 to 7%.")]
pub struct Args {
    /// How many disks may be lost, from 1 to 8 [default: 2, or 1 with fewer than four disks]
    #[arg(long, value_name = "M", value_parser = values::count)]
    parity: Option<usize>,
    /// The size of each disk
    #[arg(required = true, value_name = "SIZE", value_parser = units::amount)]
    sizes: Vec<Amount>,
}

pub fn answer(args: &Args, json: bool) -> Result<String> {
    if args.sizes.len() > MAX_MEMBERS {
        return Err(Failure::usage(format!("a volume has at most {MAX_MEMBERS} members")));
    } else if args.sizes.iter().any(|size| size.value > LARGEST) {
        return Err(Failure::usage("a disk may have up to 1PiB"));
    }
    let mut sizes: Vec<u64> = args.sizes.iter().map(|size| size.value as u64).collect();
    sizes.sort_unstable();
    let code = create::code(sizes.len(), None, args.parity)?;
    let usable = Placement::imagined(code, true, &sizes).room();
    let fixed = Placement::imagined(code, false, &sizes).room();
    let (others, largest) = sizes.split_at(sizes.len() - code.parity());
    let (raw, best): (u64, u64) = (sizes.iter().sum(), others.iter().sum());
    // Each parity column is as high as the largest of the other disks.
    let height = others.last().copied().unwrap_or(0);
    let unused: u64 = largest.iter().map(|size| size - height).sum();
    if json {
        return Ok(print::json(&json!({
            "members": sizes.len(),
            "parity": code.parity(),
            "raw_bytes": raw,
            "usable_bytes": usable,
            "best_bytes": best,
            "unused_bytes": unused,
            "fixed_width_bytes": fixed,
        })));
    }
    let is_binary = args.sizes.iter().all(|size| size.unit == Unit::BinaryBytes);
    let show = |bytes: u64| {
        if is_binary { Unit::BinaryBytes } else { Unit::DecimalBytes }.show(bytes as f64)
    };
    let mut text = format!(
        "{} disks with {} in all hold {} of files, and any {} may be lost.\n",
        sizes.len(),
        show(raw),
        show(usable),
        code.parity()
    );
    if unused > 0 {
        text += &format!(
            "{} of the largest stay unused, until more disks are that large.\n",
            show(unused)
        );
    }
    if fixed < usable / 100 * 99 {
        text += &format!("With --data {} they would hold only {}.\n", code.data(), show(fixed));
    }
    Ok(text)
}
