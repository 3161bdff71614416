//! The values of flags, as people type them.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use bytesize::ByteSize;

/// Drops spaces and byte order marks, which carry no meaning in any value.
pub fn squeeze(text: &str) -> String {
    text.replace(|c: char| c.is_whitespace() || c == '\u{feff}', "")
}

fn tidy(text: &str) -> String {
    squeeze(text).to_lowercase()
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
    let size =
        tidy(text).trim_end_matches("/s").parse::<ByteSize>().ok().filter(|size| size.0 >= 1000);
    size.map(|size| size.0)
        .ok_or_else(|| "expected a size for each second of at least 1kB, such as 100MiB".into())
}

/// Where to listen. A bare port is on this machine only.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let text = tidy(text);
    let place = text.trim_start_matches("http://").split('/').next().unwrap_or_default();
    if let Ok(port) = place.trim_start_matches(':').parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let address = place.to_socket_addrs().ok().and_then(|mut found| found.next());
    address.ok_or_else(|| "expected PORT or HOST:PORT, such as 9740 or 0.0.0.0:9740".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typed_values_work_like_clean_ones() {
        assert_eq!(duration(" 5 S\r\n"), Ok(Duration::from_secs(5)));
        assert_eq!(duration("0"), Ok(Duration::ZERO));
        assert_eq!(duration("1.5"), Ok(Duration::from_millis(1500)));
        for text in ["36h", "36H", "1.5 Days", "1d 12h"] {
            assert_eq!(duration(text), Ok(Duration::from_hours(36)), "{text}");
        }
        for text in ["9740", ":9740", " HTTP://127.0.0.1:9740/metrics\r\n"] {
            assert_eq!(listen_address(text), Ok((Ipv4Addr::LOCALHOST, 9740).into()), "{text}");
        }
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
