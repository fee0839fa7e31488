//! Gains, always set element by element: a driver's own way of spreading one number can switch on
//! an amplifier that the user never asked for.

use super::arguments::list_items;
use super::driver::Channel;
use crate::settings::parse_number;
use crate::{Error, Result};
use std::ops::RangeInclusive;
use std::str::FromStr;

type Ranges = [(String, RangeInclusive<f64>)];

/// A gain as the user gives it: `30`, or `LNA=16,VGA=20`.
#[derive(Clone, Debug, PartialEq)]
pub enum Gain {
    TotalDb(f64),
    ElementsDb(Vec<(String, f64)>),
}

impl FromStr for Gain {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let decibels = |text: &str| parse_number(text.trim().trim_end_matches("dB")).ok();
        let element = |item: &str| {
            let (name, value) = item.split_once('=')?;
            Some((name.trim().to_owned(), decibels(value)?))
        };
        let gain = match text.contains('=') {
            true => list_items(text).map(element).collect::<Option<_>>().map(Self::ElementsDb),
            false => decibels(text).map(Self::TotalDb),
        };
        gain.ok_or_else(|| format!("{text:?} is not a gain; write it in dB, like 30 or LNA=16,VGA=20"))
    }
}

/// What a profile knows about the gain elements of one direction.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct GainPlan {
    /// The elements that a total fills, in order; the others go to 0 dB. Empty means all.
    pub elements: Vec<String>,
    /// Step sizes, for drivers that read back values which the hardware cannot take.
    pub steps_db: Vec<(String, f64)>,
}

impl GainPlan {
    /// Sets `gain`, or refuses it if the radio cannot reach it.
    pub fn apply(&self, gain: &Gain, channel: &dyn Channel) -> Result<()> {
        let ranges = channel.gain_ranges_db()?;
        match gain {
            Gain::TotalDb(total_db) => self.spread(*total_db, &ranges, channel),
            Gain::ElementsDb(elements) => elements.iter().try_for_each(|(name, gain_db)| {
                let (name, range) = find(&ranges, name)?;
                check_range(name, *gain_db, range)?;
                self.set(name, *gain_db, channel).map(drop)
            }),
        }
    }

    fn spread(&self, total_db: f64, ranges: &Ranges, channel: &dyn Channel) -> Result<()> {
        let filled: Vec<_> = match self.elements[..] {
            [] => ranges.iter().collect(),
            _ => self.elements.iter().map(|name| find(ranges, name)).collect::<Result<_>>()?,
        };
        let least_db = filled.iter().map(|(_, range)| range.start()).sum();
        let most_db = filled.iter().map(|(_, range)| range.end()).sum();
        let names: Vec<_> = filled.iter().map(|(name, _)| name.as_str()).collect();
        check_range(&names.join("+"), total_db, &(least_db..=most_db))?;

        let within =
            |gain_db: f64, range: &RangeInclusive<f64>| gain_db.max(*range.start()).min(*range.end());
        for (name, range) in ranges.iter().filter(|element| !filled.contains(element)) {
            self.set(name, within(0.0, range), channel)?;
        }
        let mut left_db = total_db;
        for (name, range) in filled {
            left_db -= self.set(name, within(left_db, range), channel)?;
        }
        Ok(())
    }

    /// Rounds down to the element's step, so that a gain is never higher than asked.
    fn set(&self, name: &str, gain_db: f64, channel: &dyn Channel) -> Result<f64> {
        let step = self.steps_db.iter().find(|(element, _)| element.eq_ignore_ascii_case(name));
        let stepped_db = step.map_or(gain_db, |(_, step_db)| (gain_db / step_db).floor() * step_db);
        channel.set_gain(name, stepped_db).map_err(|fault| fault.during(format!("set the gain {name}")))?;
        Ok(channel.gain_db(name)?)
    }
}

fn find<'a>(ranges: &'a Ranges, name: &str) -> Result<&'a (String, RangeInclusive<f64>)> {
    ranges.iter().find(|(element, _)| element.eq_ignore_ascii_case(name)).ok_or_else(|| {
        let names: Vec<_> = ranges.iter().map(|(element, _)| element.as_str()).collect();
        Error::Radio(format!("no gain is called {name:?}; this radio has {}", names.join(", ")))
    })
}

fn check_range(name: &str, gain_db: f64, range: &RangeInclusive<f64>) -> Result<()> {
    if range.contains(&gain_db) {
        return Ok(());
    }
    let (least, most) = (range.start(), range.end());
    Err(Error::Radio(format!("a gain of {gain_db} dB is outside the {least} to {most} dB of {name}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gain_is_a_total_or_a_list_of_elements() {
        assert_eq!("-3.5 dB".parse(), Ok(Gain::TotalDb(-3.5)));
        let elements = vec![("LNA".to_owned(), 16.0), ("vga".to_owned(), 20.0)];
        assert_eq!("LNA=16, vga = 20".parse(), Ok(Gain::ElementsDb(elements)));
        for text in ["", "auto", "16,20", "LNA=16,20", "LNA=", "nan"] {
            assert!(text.parse::<Gain>().is_err(), "{text}");
        }
    }
}
