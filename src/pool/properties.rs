//! The settings that a volume keeps in its roots, as `mendfs set` reads and shows them.

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::compression::Level;

/// For each period.
const MOST_KEPT: u32 = 1000;
/// Values are stored as text, so they are cut down to what that holds exactly.
const HIGHEST_RATE: u64 = 1 << 50;
const LONGEST_INTERVAL_MS: u128 = 36_500 * 86_400_000;

#[derive(Clone, Debug, PartialEq)]
pub struct Properties {
    pub compression: Option<Level>,
    /// How many snapshots to keep for each period.
    pub snapshots: BTreeMap<Period, u32>,
    /// Bytes of shards a second, for repair, scrub and moves together.
    pub repair_rate: Option<u64>,
    pub scrub_interval: Option<Duration>,
    /// Whether scheduled scrubs download the shards in buckets, which may be billed.
    pub scrub_buckets: bool,
}

impl Default for Properties {
    fn default() -> Self {
        let scrub_interval = Some(Duration::from_hours(30 * 24));
        Self {
            compression: None,
            snapshots: BTreeMap::new(),
            repair_rate: None,
            scrub_interval,
            scrub_buckets: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Period {
    Minutely,
    Hourly,
    Daily,
    Weekly,
    Monthly,
}

impl Period {
    const ALL: [(Self, &str, u64); 5] = [
        (Self::Minutely, "minutely", 60),
        (Self::Hourly, "hourly", 3600),
        (Self::Daily, "daily", 86_400),
        (Self::Weekly, "weekly", 7 * 86_400),
        (Self::Monthly, "monthly", 30 * 86_400),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    pub fn seconds(self) -> u64 {
        Self::ALL[self as usize].2
    }
}

impl Properties {
    /// The error says what was expected.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let normalize = |text: &str| text.replace('\u{feff}', "").trim().to_ascii_lowercase();
        let (name, value) = (normalize(name), normalize(value));
        let wrong = |expected: String| format!("{name} cannot be {value:?}; expected {expected}");
        match &*name {
            "compression" => {
                let expected = format!("zstd, zstd:LEVEL from 1 to {}, or off", Level::MOST.0);
                self.compression = compression(&value).ok_or_else(|| wrong(expected))?;
            }
            "snapshots" => {
                let expected = format!(
                    "off, or a list such as hourly:24,daily:30, with each of {} at most once and a count from 1 to {MOST_KEPT}",
                    Period::ALL.map(|period| period.1).join(", ")
                );
                self.snapshots = schedule(&value).ok_or_else(|| wrong(expected))?;
            }
            "repair-rate" if value == "off" => self.repair_rate = None,
            "repair-rate" => {
                let rate =
                    value.parse().ok().map(|ByteSize(bytes)| bytes).filter(|&bytes| bytes > 0);
                self.repair_rate =
                    Some(rate.ok_or_else(|| wrong("a size, or off".into()))?.min(HIGHEST_RATE));
            }
            "scrub-interval" if value == "never" => self.scrub_interval = None,
            "scrub-interval" => {
                let time = humantime::parse_duration(&value).ok().filter(|time| !time.is_zero());
                let ms = time.ok_or_else(|| wrong("a time, or never".into()))?.as_millis();
                self.scrub_interval =
                    Some(Duration::from_millis(ms.clamp(1, LONGEST_INTERVAL_MS) as u64));
            }
            "scrub-buckets" if value == "on" || value == "off" => {
                self.scrub_buckets = value == "on"
            }
            "scrub-buckets" => return Err(wrong("on or off".into())),
            _ => {
                let names: Vec<_> = self.pairs().into_iter().map(|pair| pair.0).collect();
                return Err(format!(
                    "there is no setting {name:?}; there are {}",
                    names.join(", ")
                ));
            }
        }
        Ok(())
    }

    /// Each name, with a value that `set` takes.
    pub fn pairs(&self) -> Vec<(String, String)> {
        let compression = self.compression.map(|level| match level {
            Level::USUAL => "zstd".into(),
            Level(level) => format!("zstd:{level}"),
        });
        let snapshots = self.snapshots.iter().map(|(it, count)| format!("{}:{count}", it.name()));
        let snapshots = snapshots.reduce(|all, next| all + "," + &next);
        let sizes = [
            (1 << 30, "GiB"),
            (1_000_000_000, "GB"),
            (1 << 20, "MiB"),
            (1_000_000, "MB"),
            (1 << 10, "KiB"),
            (1, "B"),
        ];
        let times = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "min"), (1000, "s"), (1, "ms")];
        let rate = self.repair_rate.and_then(|bytes| exactly(bytes, &sizes));
        let scrub = self.scrub_interval.and_then(|time| exactly(time.as_millis() as u64, &times));
        let scrub = scrub.or(Some("never".into()));
        [
            ("compression", compression),
            ("snapshots", snapshots),
            ("repair-rate", rate),
            ("scrub-interval", scrub),
            ("scrub-buckets", self.scrub_buckets.then(|| "on".into())),
        ]
        .map(|(name, value)| (name.into(), value.unwrap_or("off".into())))
        .into()
    }
}

/// In the first of these units that divides it.
fn exactly(number: u64, units: &[(u64, &str)]) -> Option<String> {
    let (unit, name) = units.iter().find(|unit| number.is_multiple_of(unit.0))?;
    Some(format!("{}{name}", number / unit))
}

fn compression(text: &str) -> Option<Option<Level>> {
    match text.split_once(':').map(|(name, level)| (name.trim(), level.trim())) {
        None if text == "off" => Some(None),
        None if text == "zstd" => Some(Some(Level::USUAL)),
        Some(("zstd", level)) => {
            let level = Level(level.parse().ok()?);
            (Level::FASTEST..=Level::MOST).contains(&level).then_some(Some(level))
        }
        _ => None,
    }
}

fn schedule(text: &str) -> Option<BTreeMap<Period, u32>> {
    let mut kept = BTreeMap::new();
    for part in text.split(',').filter(|_| text != "off") {
        let (name, count) = part.split_once(':')?;
        let (period, ..) = Period::ALL.into_iter().find(|period| period.1 == name.trim())?;
        let count = count.trim().parse().ok().filter(|count| (1..=MOST_KEPT).contains(count))?;
        kept.insert(period, count).is_none().then_some(())?;
    }
    Some(kept)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_are_read_as_people_type_them_and_shown_as_they_are_read() {
        let mut properties = Properties::default();
        properties.set("\u{feff}Compression ", " ZSTD : 9\r\n").unwrap();
        properties.set("snapshots", "Daily: 30, hourly:24").unwrap();
        properties.set("repair-rate", "104857600").unwrap();
        let pairs = properties.pairs();
        assert_eq!([&*pairs[2].1, &*pairs[3].1], ["100MiB", "30d"]);
        assert_eq!([&*pairs[0].1, &*pairs[1].1], ["zstd:9", "hourly:24,daily:30"]);
        for wrong in ["", "lz4", "zstd:0", "zstd:20", "hourly", "hourly:0", "daily:1,daily:2"] {
            assert!(pairs.iter().all(|(name, _)| properties.set(name, wrong).is_err()), "{wrong}");
        }
        assert_eq!(properties.pairs(), pairs);
    }

    #[test]
    fn extreme_values_are_read_back_as_they_were_stored() {
        for (name, value) in [
            ("scrub-interval", "4us"),
            ("scrub-interval", "1s 1ns"),
            ("scrub-interval", "99years 1ms"),
            ("scrub-interval", "666years 1ms"),
            ("scrub-interval", "18446744073709551s 616ms"),
            ("repair-rate", "9007199254740993"),
            ("repair-rate", "1125899906842623"),
        ] {
            let (mut first, mut second) = (Properties::default(), Properties::default());
            first.set(name, value).unwrap();
            first.pairs().iter().for_each(|(name, value)| second.set(name, value).unwrap());
            assert_eq!(first, second, "{value}");
        }
    }
}
