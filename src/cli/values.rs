//! The values of flags, as people type them.

use std::time::Duration;

use bytesize::ByteSize;

fn tidy(text: &str) -> String {
    text.trim_start_matches('\u{feff}').trim().to_lowercase()
}

pub fn count(text: &str) -> Result<usize, String> {
    tidy(text).parse().map_err(|_| "expected a whole number, such as 4".into())
}

/// A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let text = tidy(text);
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let duration = seconds.or_else(|| humantime::parse_duration(&text).ok());
    duration
        .filter(|duration| duration.as_secs() < 1 << 32)
        .ok_or_else(|| "expected a time, such as 500ms, 5s, 10min, 24h or 30d".into())
}

/// A time, or zero for `never`.
pub fn interval(text: &str) -> Result<Duration, String> {
    if matches!(&*tidy(text), "never" | "off") {
        Ok(Duration::ZERO)
    } else {
        duration(text).map_err(|error| error + ", or never")
    }
}

/// Bytes a second.
pub fn rate(text: &str) -> Result<u64, String> {
    let size = tidy(text)
        .trim_end_matches("/s")
        .trim()
        .parse::<ByteSize>()
        .ok()
        .filter(|size| size.0 >= 1000);
    size.map(|size| size.0)
        .ok_or_else(|| "expected a size for each second of at least 1kB, such as 100MiB".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typed_values_work_like_clean_ones() {
        assert_eq!(duration(" 5 S\r\n"), Ok(Duration::from_secs(5)));
        assert_eq!(duration("0"), Ok(Duration::ZERO));
        assert_eq!(duration("1.5"), Ok(Duration::from_millis(1500)));
        assert_eq!(interval("Never"), Ok(Duration::ZERO));
        assert_eq!(rate("\u{feff}100 mib/s"), Ok(100 << 20));
        assert!(
            duration("-1").is_err()
                && duration("1e30").is_err()
                && rate("0").is_err()
                && count("four").is_err()
        );
    }
}
