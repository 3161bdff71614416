//! The values of flags, as people type them.

pub mod quantity;
pub mod word;

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use quantity::Flow;

/// Spaces and byte-order marks carry no meaning in any value.
fn is_blank(c: char) -> bool {
    c.is_whitespace() || c == '\u{feff}'
}

pub fn normalize(text: &str) -> String {
    text.replace(is_blank, "").to_lowercase()
}

pub fn count(text: &str) -> Result<usize, String> {
    normalize(text).parse().map_err(|_| "expected a whole number, such as 4".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    time(text, "")
}

/// A time, or zero for `never`.
pub fn interval(text: &str) -> Result<Duration, String> {
    if matches!(&*normalize(text), "never" | "off") {
        Ok(Duration::ZERO)
    } else {
        time(text, ", or never")
    }
}

fn time(text: &str, or_else: &str) -> Result<Duration, String> {
    let expected = format!("a time, such as 500ms, 5s, 10min, 24h or 30d{or_else}");
    let time = quantity::time(text).map_err(|misread| misread.explain(&expected))?;
    if time.as_secs() < 1 << 32 { Ok(time) } else { Err(format!("expected {expected}")) }
}

/// Bytes a second.
pub fn rate(text: &str) -> Result<u64, String> {
    let expected = "a size for each second of at least 1kB, such as 100MiB";
    let rate = quantity::rate(text, Flow::Bytes).map_err(|misread| misread.explain(expected))?;
    if rate >= 1000.0 { Ok(rate as u64) } else { Err(format!("expected {expected}")) }
}

/// Where to listen. A bare port is on this machine only.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let text = normalize(text);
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
                && duration("200y").is_err()
                && rate("0").is_err()
                && count("four").is_err()
        );
    }
}
