//! The quantities that only `plan` takes: amounts that keep their unit, link speeds and shares.

use bytesize::ByteSize;

use super::print;
use crate::cli::values::squeeze;

/// Wide enough for any store, and narrow enough that products stay finite.
const AMOUNTS: std::ops::RangeInclusive<f64> = 1e-6..=1e19;

/// A size, which remembers how it was written so that answers can be written alike.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Amount {
    pub value: f64,
    pub unit: Unit,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unit {
    Plain,
    DecimalBytes,
    BinaryBytes,
}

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

/// The number or fraction that `text` starts with, and the rest.
fn split_number(text: &str) -> Option<(f64, &str)> {
    fn decimal(text: &str) -> Option<(f64, &str)> {
        let numeric = text.bytes().take_while(|b| b.is_ascii_digit() || b".eE+-".contains(b));
        (1..=numeric.count()).rev().find_map(|end| Some((text[..end].parse().ok()?, &text[end..])))
    }
    let (number, rest) = decimal(text)?;
    let fraction = rest.strip_prefix('/').and_then(decimal);
    Some(fraction.map_or((number, rest), |(divisor, rest)| (number / divisor, rest)))
}

/// An amount that may also be zero.
pub fn traffic(text: &str) -> Result<Amount, String> {
    let expected = "expected a number or a size, such as 84, 1/3, 64MiB or 4TB";
    let text = squeeze(text).to_lowercase();
    let (number, suffix) = split_number(&text).ok_or(expected)?;
    let factor: ByteSize = format!("1{suffix}").parse().map_err(|_| expected)?;
    let unit = match suffix {
        "" => Unit::Plain,
        _ if suffix.contains('i') => Unit::BinaryBytes,
        _ => Unit::DecimalBytes,
    };
    let value = number * factor.as_u64() as f64;
    if number == 0.0 || AMOUNTS.contains(&value) {
        return Ok(Amount { value, unit });
    }
    Err(format!("must be between {:e} and {:e}", AMOUNTS.start(), AMOUNTS.end()))
}

pub fn amount(text: &str) -> Result<Amount, String> {
    let amount = traffic(text)?;
    if amount.value == 0.0 { Err("must be more than zero".to_owned()) } else { Ok(amount) }
}

/// Bytes per second. `Gbit`, `gbps`, `GbE` and `Gb/s` count bits; `MB/s`, `mb/s` and `MiB` bytes.
pub fn speed(text: &str) -> Result<f64, String> {
    let typed = squeeze(text);
    let lower = typed.to_lowercase();
    let per_second = ["/sec", "/s", "ps"].iter().find_map(|end| lower.strip_suffix(end));
    let quantity = per_second.unwrap_or(&lower);
    let in_bits = ["bits", "bit", "be"].iter().find_map(|end| quantity.strip_suffix(end));
    let small_b = ["bps", "Kb", "Mb", "Gb", "Tb"].iter().any(|unit| typed.contains(unit));
    let expected = "expected a speed above zero, such as 1Gbit/s or 200MB/s";
    let Amount { value, unit } = amount(in_bits.unwrap_or(quantity)).map_err(|_| expected)?;
    if in_bits.is_some() || small_b {
        Ok(value / 8.0)
    } else if unit != Unit::Plain
        && quantity.ends_with(|c: char| c.is_ascii_alphabetic() && c != 'b')
    {
        Err(format!("say whether that is bits or bytes: {quantity}bit/s or {quantity}B/s"))
    } else {
        Ok(value)
    }
}

/// `2%` or `0.02`.
pub fn share(text: &str) -> Result<f64, String> {
    match split_number(&squeeze(text)).filter(|(number, _)| number.is_finite() && *number >= 0.0) {
        Some((number, "%")) => Ok(number / 100.0),
        Some((number, "")) if number <= 1.0 => Ok(number),
        Some((number, "")) => Err(format!("a percentage needs its sign: {number}%")),
        _ => Err("expected a percentage or a fraction, such as 2% or 0.02".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts() {
        let typed = [("84", 84.0), ("1/4", 0.25), ("1e3", 1e3), ("\u{feff} 4 tb\r\n", 4e12)];
        for (text, value) in typed.into_iter().chain([("1.5KiB", 1536.0), ("2EB", 2e18)]) {
            assert_eq!(amount(text).unwrap().value, value, "{text}");
        }
        for text in ["", "0", "-1", "nan", "inf", "1e400", "1/0", "0/0", "4 parsecs", "1.2.3", "é"]
        {
            assert!(amount(text).is_err(), "{text}");
        }
    }

    #[test]
    fn speeds() {
        let bits = ["1Gbit/s", "1 gbps", "1Gb/s", "1GbE", "1000 MBit", "1e9bps"];
        for text in bits.into_iter().chain(["125MB/s", "125 mb/s", "125MBps", "125MB", "125000000"])
        {
            assert_eq!(speed(text), Ok(125e6), "{text}");
        }
        assert_eq!(speed("100MiB"), Ok(104_857_600.0));
        assert!(speed("10G").unwrap_err().contains("bits or bytes"));
        assert!(speed("fast").is_err() && speed("0MB/s").is_err());
    }

    #[test]
    fn shares() {
        for text in ["2%", " 2 % ", "0.02", "1/50"] {
            assert_eq!(share(text), Ok(0.02), "{text}");
        }
        assert!(share("2").unwrap_err().contains("2%"));
        assert!(share("-1%").is_err() && share("often").is_err());
    }
}
