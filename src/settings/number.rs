//! Numbers as radio people write them: `10e6`, `10M`, `2.45G`.

const PREFIXES: [(char, i32); 4] = [('k', 3), ('K', 3), ('M', 6), ('G', 9)];

/// Parses a finite number with an optional `k`, `M` or `G` behind it.
pub fn parse_number(text: &str) -> Result<f64, String> {
    let digits = text.trim().replace('_', "").replace('\u{2212}', "-");
    // The prefix becomes an exponent before parsing, so that 2.45G is exactly 2.45e9.
    let spelled = PREFIXES
        .iter()
        .find_map(|&(prefix, power)| Some(format!("{}e{power}", digits.strip_suffix(prefix)?.trim_end())))
        .unwrap_or(digits);
    spelled
        .parse::<f64>()
        .ok()
        .filter(|value| value.is_finite())
        .ok_or_else(|| format!("{text:?} is not a number; write it like 250000, 10e6, 10M or 2.45G"))
}

/// `value` with its unit, for people: `10 MS/s`, `2.45 GHz`.
pub fn with_si_prefix(value: f64, unit: &str) -> String {
    let (prefix, scale) = [("G", 1e9), ("M", 1e6), ("k", 1e3)]
        .into_iter()
        .find(|&(_, scale)| value.abs() >= scale)
        .unwrap_or(("", 1.0));
    let digits = format!("{:.6}", value / scale);
    format!("{} {prefix}{unit}", digits.trim_end_matches('0').trim_end_matches('.'))
}

/// `1 gap`, `2 gaps`: for a noun whose plural adds an s.
pub fn counted(count: impl ToString, noun: &str) -> String {
    let count = count.to_string();
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_scale_exactly() {
        for (text, value) in
            [("10e6", 1e7), ("10M", 1e7), ("2.45G", 2.45e9), ("-100k", -1e5), (" 1_000 ", 1e3)]
        {
            assert_eq!(parse_number(text), Ok(value));
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "M", "10m", "nan", "inf", "1e999", "1,5", "1e3k"] {
            assert!(parse_number(text).is_err(), "{text}");
        }
    }

    #[test]
    fn printing_keeps_the_digits_that_matter() {
        assert_eq!(with_si_prefix(10e6, "S/s"), "10 MS/s");
        assert_eq!(with_si_prefix(-2.45e9, "Hz"), "-2.45 GHz");
        assert_eq!(with_si_prefix(0.0, "Hz"), "0 Hz");
    }

    #[test]
    fn only_one_is_singular() {
        assert_eq!([0, 1, 2].map(|count| counted(count, "gap")), ["0 gaps", "1 gap", "2 gaps"]);
    }
}
