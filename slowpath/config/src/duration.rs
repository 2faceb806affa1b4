//! A length of time as text, such as `1h 30m`.

use std::time::Duration;

/// These limits keep any sum far below 2^64 seconds, at which `humantime` panics.
const LONGEST: usize = 48;
const MOST_DIGITS: usize = 11;

pub fn parse_duration(text: &str) -> Result<Duration, humantime::DurationError> {
    // `humantime` reads the digits on both sides of a space as one number.
    let is_short = |number: &str| number.bytes().filter(u8::is_ascii_digit).count() <= MOST_DIGITS;
    if text.len() <= LONGEST && text.split(char::is_alphabetic).all(is_short) {
        humantime::parse_duration(text)
    } else {
        Err(humantime::DurationError::NumberOverflow)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_overflows() {
        assert_eq!(parse_duration("1h 30m 1.5s"), Ok(Duration::from_millis(5_401_500)));
        assert!(parse_duration(&"99999999999y".repeat(4)).is_ok());
        let (spaced, long) = ("1844674407 3709551615s 1000ms", "99999999999y".repeat(6));
        for text in ["18446744073709551615s 1000ms", spaced, &long] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
