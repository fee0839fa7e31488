//! What a file's name tells about its samples.
//!
//! A wrong rate is worse than none, so a number counts only with its unit or in a known recorder's
//! pattern: the `10M` of `air_10M.cf32` could be anything.

use super::{Format, MAX_HZ};
use crate::settings::parse_number;
use std::path::Path;

/// The facts found in a name.
#[derive(Debug, Default, PartialEq)]
pub struct NameHints {
    pub format: Option<Format>,
    pub sample_rate: Option<f64>,
    pub frequency_hz: Option<f64>,
}

/// The extension in lower case, or nothing.
pub fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}

/// Whether `path` stands for standard input.
pub fn is_standard_input(path: &Path) -> bool {
    ["-", "/dev/stdin"].iter().any(|name| path == Path::new(name))
}

/// Reads the last component of `path`.
pub fn hints(path: &Path) -> NameHints {
    let extension = extension(path);
    // The dot in `capture_2.4Msps` starts no extension.
    let has_extension = !extension.starts_with(|first: char| first.is_ascii_digit());
    let stem = if has_extension { path.file_stem() } else { path.file_name() };
    let stem = stem.unwrap_or_default().to_string_lossy();
    let words: Vec<_> = stem.split(['_', '-', ' ', '@', '=', '(', ')']).collect();
    let from_gqrx = gqrx(&words);
    let (frequency_hz, sample_rate) =
        match from_gqrx.or_else(|| osmocom(&words)).or_else(|| urh(&stem)).or_else(|| rtl_433(&words)) {
            Some((frequency_hz, sample_rate)) => (Some(frequency_hz), Some(sample_rate)),
            None => (sole_quantity(&words, "hz"), sole_quantity(&words, "sps")),
        };
    NameHints {
        format: extension.parse().ok().or(from_gqrx.map(|_| Format::CF32)).or_else(|| sole_format(&stem)),
        sample_rate,
        frequency_hz,
    }
}

/// `gqrx_20240131_120000_433920000_1800000_fc`
fn gqrx(words: &[&str]) -> Option<(f64, f64)> {
    let ["gqrx", _date, _time, frequency, rate, "fc", ..] = words else { return None };
    number(frequency).zip(number(rate))
}

/// `name-f4.339200e+08-s2.000000e+06-t20240131120000`
fn osmocom(words: &[&str]) -> Option<(f64, f64)> {
    let scientific =
        |word: &str, label: char| number(word.strip_prefix(label).filter(|digits| digits.contains("e+"))?);
    words.windows(2).find_map(|pair| scientific(pair[0], 'f').zip(scientific(pair[1], 's')))
}

/// `capture_sc16.dat` or `air.cf32.bin`. Names such as `c8` and `complex` could mean anything there.
fn sole_format(stem: &str) -> Option<Format> {
    let is_plain = |word: &&str| word.len() >= 3 && word.ends_with(|last: char| last.is_ascii_digit());
    let is_complex =
        |word: &&str| ["cf", "fc", "cs", "sc", "cu", "ci"].iter().any(|kind| word.starts_with(kind));
    let stem = stem.to_ascii_lowercase();
    let words: Vec<_> = stem.split(['_', '-', ' ', '.']).collect();
    // The byte order would be a word of its own.
    let named = words.iter().copied().filter(|_| !words.contains(&"be")).filter(is_plain).filter(is_complex);
    let mut formats = named.filter_map(|word| word.parse::<Format>().ok());
    formats.next().filter(|&first| formats.all(|other| other == first))
}

/// `HackRF-20240131_120000-433_92MHz-2MSps-2MHz`, where `_` is the decimal point.
fn urh(stem: &str) -> Option<(f64, f64)> {
    let fields: Vec<_> = stem.split('-').skip(1).map(|field| field.replace('_', ".")).collect();
    fields.windows(2).find_map(|pair| number(pair[0].strip_suffix("Hz")?).zip(quantity(&pair[1], "sps")))
}

/// `g001_433.92M_250k`: the frequency, then the smaller rate, each with a prefix and no unit.
fn rtl_433(words: &[&str]) -> Option<(f64, f64)> {
    let prefixed = |word: &str, prefixes: [char; 2]| number(word).filter(|_| word.ends_with(prefixes));
    words.windows(2).find_map(|pair| {
        prefixed(pair[0], ['M', 'G']).zip(prefixed(pair[1], ['k', 'M'])).filter(|(hz, rate)| hz > rate)
    })
}

/// The value that carries `unit`, unless the name has several that differ.
fn sole_quantity(words: &[&str], unit: &str) -> Option<f64> {
    let mut values = words.iter().filter_map(|word| quantity(word, unit));
    values.next().filter(|&first| values.all(|other| other == first))
}

/// `2.4Msps` or `fs2.4msps`, for the unit `sps`.
fn quantity(word: &str, unit: &str) -> Option<f64> {
    let word = word.to_ascii_lowercase();
    let digits = word.strip_suffix(unit)?;
    let digits = ["fs", "fc", "sr", "rate", "freq", "f"]
        .iter()
        .find_map(|label| digits.strip_prefix(label))
        .unwrap_or(digits);
    number(&digits.to_ascii_uppercase())
}

fn number(word: &str) -> Option<f64> {
    parse_number(&word.replace(',', ".")).ok().filter(|&value| value > 0.0 && value <= MAX_HZ)
}
