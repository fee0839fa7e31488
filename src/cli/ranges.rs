//! The values of `--ebn0` and `--vary`.

use crate::settings::parse_number;
use crate::sweep::{MAX_PLACES, Varied};

#[derive(Clone, Debug, PartialEq)]
pub struct Values(pub Vec<f64>);

pub fn values(text: &str) -> Result<Values, String> {
    let mut values = Vec::new();
    for part in text.split(',') {
        let (from, step, to) = match part.split(':').map(parse_number).collect::<Result<Vec<_>, _>>()?[..] {
            [value] => (value, 1.0, value),
            [from, step, to] if step != 0.0 && (to - from) / step >= 0.0 => (from, step, to),
            [_, _, _] => {
                return Err(format!("the step of {part} does not lead from its start to its end"));
            }
            _ => return Err(format!("{part} is neither a number nor FROM:STEP:TO")),
        };
        let count = ((to - from) / step + 1e-9).floor() + 1.0;
        if values.len() as f64 + count > MAX_PLACES as f64 {
            return Err(format!("that is more than {MAX_PLACES} points"));
        }
        for index in 0..count as u32 {
            // Rounded, so that steps of 0.1 give 0.3 and not 0.30000000000000004.
            let value = Some(from + f64::from(index) * step)
                .filter(|value| index == 0 || value.abs() > 1e-9 * step.abs());
            let value = parse_number(&format!("{:.12e}", value.unwrap_or(0.0)))?;
            values.extend(Some(value).filter(|value| !values.contains(value)));
        }
    }
    Ok(Values(values))
}

/// Numbers and ranges, or else texts as `--set` takes them.
pub fn keyed_values(text: &str) -> Result<(String, Vec<Varied>), String> {
    let (key, list) = text.split_once('=').ok_or("it must be KEY=VALUES, as in users=2,4,8")?;
    let key = key.trim().to_owned();
    if key == "channel.snr_db" {
        return Err("--ebn0 sets the SNR".to_owned());
    }
    let items = split_list(list);
    let is_numeric = |item: &&str| item.split(':').next().is_some_and(|first| parse_number(first).is_ok());
    if items.iter().all(is_numeric) || items.contains(&"") {
        return Ok((key, values(list)?.0.into_iter().map(Varied::Number).collect()));
    }
    let mut texts = Vec::new();
    for text in items.into_iter().take(MAX_PLACES + 1).map(|item| Varied::Text(item.to_owned())) {
        texts.extend(Some(text).filter(|text| !texts.contains(text)));
    }
    Ok((key, texts))
}

/// At the commas that are outside brackets.
fn split_list(list: &str) -> Vec<&str> {
    let mut depth = 0;
    let is_separator = |letter| {
        depth += i32::from(letter == '[') - i32::from(letter == ']');
        letter == ',' && depth == 0
    };
    list.split(is_separator).map(str::trim).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_include_both_ends_and_hold_round_numbers() {
        assert_eq!(values("-0.3:0.1:0.3,5").unwrap().0, [-0.3, -0.2, -0.1, 0.0, 0.1, 0.2, 0.3, 5.0]);
        assert_eq!(values("10:-4:0,6").unwrap().0, [10.0, 6.0, 2.0]);
        assert_eq!(values("1M:1M:2M").unwrap().0, [1e6, 2e6]);
    }

    #[test]
    fn ranges_that_never_end_are_refused() {
        for text in ["0:0:1", "0:-1:5", "0:1e-9:1", "0:5", "", "1,,2"] {
            assert!(values(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_list_with_any_text_is_all_text() {
        let shown =
            |text| keyed_values(text).unwrap().1.iter().map(|value| format!("{value:?}")).collect::<String>();
        assert_eq!(shown("users=2:2:4"), "Number(2.0)Number(4.0)");
        assert_eq!(shown("link.code=1/2, none,1/2"), r#"Text("1/2")Text("none")"#);
        assert_eq!(shown("channel.silent_users=[0,1],[]"), r#"Text("[0,1]")Text("[]")"#);
        assert!(keyed_values("link.code=1/2,,none").is_err());
    }
}
