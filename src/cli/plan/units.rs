//! The range of the quantities that `plan` takes, and answers in the unit of the question.

use super::print;
use crate::cli::values::quantity::{self, Flow};
pub use crate::cli::values::quantity::{Amount, Unit};

/// Wide enough for any store, and narrow enough that products stay finite.
const AMOUNTS: std::ops::RangeInclusive<f64> = 1e-6..=1e19;

impl Unit {
    /// The largest multiple of this unit that fits into `value`, and its name.
    pub fn scale(self, value: f64) -> (f64, &'static str) {
        let (step, names) = match self {
            Self::Plain => return (1.0, ""),
            Self::DecimalBytes => (1000.0_f64, ["B", "kB", "MB", "GB", "TB", "PB", "EB"]),
            Self::BinaryBytes => (1024.0, ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]),
        };
        let multiples = (0..).map(|power| step.powi(power)).zip(names);
        multiples.take_while(|&(size, _)| size <= value).last().unwrap_or((1.0, "B"))
    }

    pub fn show(self, value: f64) -> String {
        match self.scale(value) {
            (_, "") => print::digits(value, 5),
            (size, name) => format!("{} {name}", print::digits(value / size, 4)),
        }
    }
}

/// An amount that may also be zero.
pub fn traffic(text: &str) -> Result<Amount, String> {
    let expected = "a number or a size, such as 84, 1/3, 64MiB or 4TB";
    let amount = quantity::size(text).map_err(|misread| misread.explain(expected))?;
    if amount.value == 0.0 || AMOUNTS.contains(&amount.value) {
        return Ok(amount);
    }
    Err(format!("must be between {:e} and {:e}", AMOUNTS.start(), AMOUNTS.end()))
}

pub fn amount(text: &str) -> Result<Amount, String> {
    let amount = traffic(text)?;
    if amount.value == 0.0 { Err("must be more than zero".to_owned()) } else { Ok(amount) }
}

/// Bytes a second.
pub fn speed(text: &str) -> Result<f64, String> {
    let expected = "a speed above zero, such as 1Gbit/s or 200MB/s";
    let speed = quantity::rate(text, Flow::Link).map_err(|misread| misread.explain(expected))?;
    if AMOUNTS.contains(&speed) { Ok(speed) } else { Err(format!("expected {expected}")) }
}

pub fn share(text: &str) -> Result<f64, String> {
    let expected = "a percentage or a fraction, such as 2% or 0.02";
    quantity::share(text).map_err(|misread| misread.explain(expected))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_traffic_may_be_zero_and_nothing_may_be_vast() {
        assert!(traffic("0").is_ok() && amount("0").is_err() && speed("0MB/s").is_err());
        assert!(amount("10EB").is_ok() && amount("11EB").is_err() && speed("11EB/s").is_err());
    }
}
