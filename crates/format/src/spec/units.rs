//! Booleans, durations and sizes, as reserved keys take them.

use std::time::Duration;

pub use crate::yaml::flag;

/// The least memory that may be asked for, in bytes.
pub const MIN_MEMORY: u64 = 1 << 20;

/// Parses a duration such as `30s`, `1.5h` or `1h 30m`. A number with no unit is refused.
pub fn duration(text: &str) -> Option<Duration> {
    let has_unit = text.ends_with(char::is_alphabetic);
    humantime::parse_duration(text).ok().filter(|_| has_unit)
}

/// Parses a size into bytes. As in Docker, `g`, `GB` and `GiB` are all 1024³.
pub fn size(text: &str) -> Option<u64> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let shift = match text[number.len()..].to_ascii_lowercase().as_str() {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        "t" | "tb" | "tib" => 40,
        _ => return None,
    };
    let number = number.trim_end();
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let scale = 10_u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(1 << shift)? / scale).try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_use_binary_units_and_malformed_sizes_are_refused() {
        for (text, bytes) in [("10", 10), ("64MiB", 64 << 20), ("1.5g", 3 << 29), ("2 KB", 2048)] {
            assert_eq!(size(text), Some(bytes), "{text}");
        }
        for text in ["", "MiB", "-1m", "1x", "1.2.3m", "99999999999t"] {
            assert_eq!(size(text), None, "{text}");
        }
    }

    #[test]
    fn a_duration_needs_its_unit() {
        assert_eq!(duration("1m 30s"), Some(Duration::from_secs(90)));
        assert_eq!(duration("0"), None);
        assert_eq!(duration("30"), None);
    }
}
