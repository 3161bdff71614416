//! The one reader of sizes, rates, times and shares: a number, and then a unit.
//!
//! A text has the same value for every flag that takes it. One that could have two is refused,
//! with the way to write each.

use std::time::Duration;

#[derive(Debug, PartialEq)]
pub enum Misread {
    /// It is no such quantity. The caller knows best what to give as an example.
    Malformed,
    /// It says what the readings are.
    Ambiguous(String),
}

type Result<T> = std::result::Result<T, Misread>;

impl Misread {
    pub fn explain(self, expected: &str) -> String {
        match self {
            Self::Malformed => format!("expected {expected}"),
            Self::Ambiguous(readings) => readings,
        }
    }

    /// Each reading is what it would mean, and how to write that.
    fn between(text: &str, [(one, as_one), (other, as_other)]: [(&str, String); 2]) -> Self {
        Self::Ambiguous(format!("{text} could mean {one} or {other}; write {as_one} or {as_other}"))
    }
}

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

/// What a rate is of, which settles some spellings that say neither `bit` nor `B`.
#[derive(Clone, Copy, PartialEq)]
pub enum Flow {
    /// Its flag is documented in bytes, so `100M` is bytes. Then `100Mb` may be a slip for them.
    Bytes,
    /// Links are quoted both ways, so `10G` says too little, and the b of `10Gb` is meant.
    Link,
}

/// A number and the unit after it, as typed.
#[derive(Clone, Copy)]
struct Term<'a> {
    value: f64,
    digits: &'a str,
    unit: &'a str,
}

pub fn size(text: &str) -> Result<Amount> {
    let text = squeeze(text)?;
    let term = Term::read(&text)?;
    term.bytes(term.unit)
}

/// Bytes a second.
pub fn rate(text: &str, flow: Flow) -> Result<f64> {
    let text = squeeze(text)?;
    let term = Term::read(&text)?;
    let unit = strip_end(term.unit, &["/sec", "/s", "ps"]).unwrap_or(term.unit);
    if let Some(prefix) = strip_end(unit, &["bits", "bit", "be"]) {
        return Ok(term.bytes(prefix)?.value / 8.0);
    }
    let bytes = term.bytes(unit)?.value;
    let prefix = unit.strip_suffix(['b', 'B']).unwrap_or(unit);
    // In `100mb`, the case of the b says nothing.
    let small_b = unit.ends_with('b') && prefix.starts_with(char::is_uppercase);
    match flow {
        _ if term.unit.ends_with("bps") => return Ok(bytes / 8.0),
        _ if term.unit.ends_with("BPS") => {}
        Flow::Link if small_b && prefix.len() == 1 => return Ok(bytes / 8.0),
        Flow::Link if small_b || (prefix == unit && !unit.is_empty()) => {}
        Flow::Bytes if small_b && prefix.len() == 1 => {}
        _ => return Ok(bytes),
    }
    let written = |unit| format!("{}{prefix}{unit}/s", term.digits);
    Err(Misread::between(&text, [("bits", written("bit")), ("bytes", written("B"))]))
}

/// A sum of terms, such as `1h30min`. A bare number is seconds.
pub fn time(text: &str) -> Result<Duration> {
    let text = squeeze(text)?;
    let (mut rest, mut total, mut last_unit) = (&*text, Duration::ZERO, None);
    loop {
        let (term, before) = (Term::read(rest)?, &text[..text.len() - rest.len()]);
        let letters = term.unit.find(|c: char| !c.is_alphabetic()).unwrap_or(term.unit.len());
        let (name, after) = term.unit.split_at(letters);
        let written = |unit: &str| format!("{before}{}{unit}{after}", term.digits);
        let between = |readings: [(&str, &str); 2]| {
            Misread::between(&text, readings.map(|(meaning, unit)| (meaning, written(unit))))
        };
        let unit = match (name, last_unit) {
            ("", _) if !after.is_empty() => return Err(Misread::Malformed),
            ("", None) => Duration::from_secs(1),
            ("", Some(_)) => return Err(between([("minutes", "min"), ("seconds", "s")])),
            // To systemd it is a month. Only after hours can it be nothing but minutes.
            ("M", last) if last != Some(Duration::from_hours(1)) => {
                return Err(between([("minutes", "min"), ("months", "month")]));
            }
            _ => humantime::parse_duration(&format!("1{}", name.to_lowercase()))
                .map_err(|_| Misread::Malformed)?,
        };
        let part = Duration::try_from_secs_f64(term.value * unit.as_secs_f64());
        total = part.ok().and_then(|part| total.checked_add(part)).ok_or(Misread::Malformed)?;
        if after.is_empty() {
            return Ok(total);
        }
        (rest, last_unit) = (after, Some(unit));
    }
}

/// `2%` or `0.02`.
pub fn share(text: &str) -> Result<f64> {
    let text = squeeze(text)?;
    match Term::read(&text)? {
        Term { value, unit: "%", .. } => Ok(value / 100.0),
        Term { value, unit: "", .. } if value <= 1.0 => Ok(value),
        Term { digits, unit: "", .. } => {
            Err(Misread::Ambiguous(format!("a percentage needs its sign: {digits}%")))
        }
        _ => Err(Misread::Malformed),
    }
}

impl<'a> Term<'a> {
    /// The number is a decimal or a fraction, and its unit is all the rest.
    fn read(text: &'a str) -> Result<Self> {
        let (mut value, mut unit) = decimal(text).ok_or(Misread::Malformed)?;
        if let Some((divisor, rest)) = unit.strip_prefix('/').and_then(decimal) {
            (value, unit) = (value / divisor, rest);
        }
        let digits = &text[..text.len() - unit.len()];
        if let Some(rest) = unit.strip_prefix(',').filter(|rest| leading_digits(rest) == 3) {
            let readings = [
                ("thousands", format!("{digits}{rest}")),
                ("a fraction", format!("{digits}.{rest}")),
            ];
            return Err(Misread::between(text, readings));
        }
        let is_amount = value.is_finite() && value >= 0.0;
        is_amount.then_some(Self { value, digits, unit }).ok_or(Misread::Malformed)
    }

    fn bytes(self, unit: &str) -> Result<Amount> {
        if unit.is_empty() {
            return Ok(Amount { value: self.value, unit: Unit::Plain });
        }
        let factor: bytesize::Unit = unit.parse().map_err(|_| Misread::Malformed)?;
        Ok(Amount {
            value: self.value * factor,
            unit: if unit.contains(['i', 'I']) { Unit::BinaryBytes } else { Unit::DecimalBytes },
        })
    }
}

/// Takes the longest start that is a number, so that `2EB` keeps its E and `2E3` does not.
fn decimal(text: &str) -> Option<(f64, &str)> {
    let numeric = text.bytes().take_while(|b| b.is_ascii_digit() || b".eE+-".contains(b));
    (1..=numeric.count()).rev().find_map(|end| Some((text[..end].parse().ok()?, &text[end..])))
}

/// Drops spaces and byte-order marks. Between digits a space can only set off thousands: `1 1/2`
/// must not become eleven halves.
fn squeeze(text: &str) -> Result<String> {
    let mut squeezed = String::new();
    for part in text.split(super::is_blank) {
        if squeezed.ends_with(|c: char| c.is_ascii_digit())
            && !matches!(leading_digits(part), 0 | 3)
        {
            return Err(Misread::Malformed);
        }
        squeezed += part;
    }
    Ok(squeezed)
}

fn leading_digits(text: &str) -> usize {
    text.bytes().take_while(u8::is_ascii_digit).count()
}

/// Without the first of `ends` that it has, in any case.
fn strip_end<'a>(text: &'a str, ends: &[&str]) -> Option<&'a str> {
    let lower = text.to_ascii_lowercase();
    ends.iter().find_map(|end| Some(&text[..lower.strip_suffix(end)?.len()]))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn readings<T: std::fmt::Debug>(result: Result<T>) -> String {
        result.unwrap_err().explain("nothing")
    }

    #[test]
    fn sizes() {
        let typed = [("84", 84.0), ("1/4", 0.25), ("1e3", 1e3), ("\u{feff} 4 tb\r\n", 4e12)];
        let more = [("1.5KiB", 1536.0), ("2EB", 2e18), ("4Tb", 4e12), ("12 000 G", 12e12)];
        for (text, value) in typed.into_iter().chain(more) {
            assert_eq!(size(text).unwrap().value, value, "{text}");
        }
        for text in ["", "-1", "nan", "1e400", "1/0", "0/0", "4 parsecs", "1.2.3", "é", "1 1/2TB"]
        {
            assert_eq!(size(text), Err(Misread::Malformed), "{text}");
        }
        assert!(readings(size("1,500GB")).ends_with("write 1500GB or 1.500GB"));
    }

    #[test]
    fn a_rate_has_one_value_wherever_it_is_taken() {
        let bits = ["1Gbit/s", "1 gbps", "1Gbps", "1GbE", "1000 MBit", "1e9bps"];
        let bytes = ["125MB/s", "125 mb/s", "125MBps", "125MB", "125000000", "125000000/s"];
        for flow in [Flow::Bytes, Flow::Link] {
            for text in bits.into_iter().chain(bytes) {
                assert_eq!(rate(text, flow), Ok(125e6), "{text}");
            }
            assert_eq!(rate("100MiB", flow), Ok(104_857_600.0));
            assert!(readings(rate("1GBPS", flow)).ends_with("write 1Gbit/s or 1GB/s"));
            assert_eq!(rate("5 quarts/s", flow), Err(Misread::Malformed));
        }
        for (text, sure, value, unsure, advice) in [
            ("1Gb/s", Flow::Link, 125e6, Flow::Bytes, "1Gbit/s or 1GB/s"),
            ("10G", Flow::Bytes, 1e10, Flow::Link, "10Gbit/s or 10GB/s"),
            ("1Kib", Flow::Bytes, 1024.0, Flow::Link, "1Kibit/s or 1KiB/s"),
        ] {
            assert_eq!(rate(text, sure), Ok(value), "{text}");
            assert!(readings(rate(text, unsure)).ends_with(advice), "{text}");
            assert!(advice.split(" or ").all(|text| rate(text, unsure).is_ok()), "{advice}");
        }
    }

    #[test]
    fn times() {
        for text in
            ["5400", "90m", "90 MIN\r\n", "1.5 Hours", "1h 30m", "1H30M", "3/2h", "5400000MS"]
        {
            assert_eq!(time(text), Ok(Duration::from_mins(90)), "{text}");
        }
        assert_eq!(time("100ms"), Ok(Duration::from_millis(100)));
        assert_eq!(time("1month"), Ok(Duration::from_secs(2_630_016)));
        for text in ["", "h", "-1", "1h-5m", "1e30", "1 5s", "1,5h", "1.2.3s", "5 parsecs"] {
            assert_eq!(time(text), Err(Misread::Malformed), "{text}");
        }
        for (text, advice) in [
            ("1M", "minutes or months; write 1min or 1month"),
            ("1y 6M 2d", "write 1y6min2d or 1y6month2d"),
            ("1h30", "write 1h30min or 1h30s"),
        ] {
            assert!(readings(time(text)).ends_with(advice), "{text}");
        }
    }

    #[test]
    fn shares() {
        for text in ["2%", " 2 % ", "0.02", "1/50"] {
            assert_eq!(share(text), Ok(0.02), "{text}");
        }
        assert!(readings(share("2")).contains("2%"));
        assert!(share("-1%").is_err() && share("often").is_err());
    }
}
