//! Gains, always set element by element: a driver's own way of spreading one number can switch on
//! an amplifier that the user never asked for. Every range comes from the device.

use super::arguments::list_items;
use super::driver::{Channel, Direction, Outcome};
use crate::settings::parse_number;
use crate::{Error, Result};
use std::ops::RangeInclusive;
use std::str::FromStr;

/// On most radios a transmit gain of 0 is the weakest, so people start there. It is refused where
/// it lies further above the weakest than this: on a bladeRF 2.0 it is full power.
const ZERO_HEADROOM_DB: f64 = 20.0;
/// UHD lists these digital stages first. They add no sensitivity, and only clip sooner.
const DIGITAL_PREFIX: &str = "ADC-";
/// Every transmitter has steps this fine.
const USUAL_STEP_DB: f64 = 1.0;

/// A gain as the user gives it: `30`, `min+10` or `LNA=16,VGA=20`.
#[derive(Clone, Debug, PartialEq)]
pub enum Gain {
    TotalDb(f64),
    /// Above the least total that the radio has.
    DbAboveLeast(f64),
    ElementsDb(Vec<(String, f64)>),
}

impl Gain {
    /// Why a transmitter without a gain is refused.
    pub const NEVER_ASSUMED: &str =
        "a transmitter's gain is never assumed; start at `min`, into an attenuator";
}

impl FromStr for Gain {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let decibels = |text: &str| parse_number(text.trim().trim_end_matches("dB")).ok();
        let element = |item: &str| {
            let (name, value) = item.split_once('=')?;
            Some((name.trim().to_owned(), decibels(value)?))
        };
        let gain = match text.trim().strip_prefix("min").map(str::trim) {
            _ if text.contains('=') => {
                list_items(text).map(element).collect::<Option<_>>().map(Self::ElementsDb)
            }
            Some("") => Some(Self::DbAboveLeast(0.0)),
            Some(rest) => {
                rest.strip_prefix('+').and_then(decibels).filter(|&db| db >= 0.0).map(Self::DbAboveLeast)
            }
            None => decibels(text).map(Self::TotalDb),
        };
        gain.ok_or_else(|| {
            format!("{text:?} is not a gain; write it in dB, like min, min+10, 5 or LNA=16,VGA=10")
        })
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

struct Element {
    name: String,
    range_db: RangeInclusive<f64>,
    step_db: Option<f64>,
    /// What the user or the profile chose; absent where the driver's own value stands.
    chosen_db: Option<f64>,
    backed_off_db: f64,
}

impl Element {
    /// Rounds down to the step, so that a gain is never higher than asked.
    fn reachable_db(&self, gain_db: f64) -> f64 {
        let within_db = clamp(gain_db, &self.range_db);
        let stepped_db = self.step_db.map_or(within_db, |step_db| (within_db / step_db).floor() * step_db);
        stepped_db.max(*self.range_db.start())
    }
}

/// What to do with a gain that the radio does not have.
#[derive(Clone, Copy)]
enum OutOfRange {
    Refuse,
    Clamp,
}

impl OutOfRange {
    fn admit(self, name: &str, gain_db: f64, range_db: &RangeInclusive<f64>) -> Result<f64> {
        match self {
            Self::Refuse if !range_db.contains(&gain_db) => Err(Error::Radio(format!(
                "a gain of {gain_db} dB is outside the {} to {} dB of {name}; `min` is the least on any radio",
                range_db.start(),
                range_db.end()
            ))),
            _ => Ok(clamp(gain_db, range_db)),
        }
    }
}

/// The gains of one direction of an open radio.
pub(super) struct Gains {
    channel: Box<dyn Channel>,
    elements: Vec<Element>,
    /// The places of the elements that a total fills, in order.
    filled: Vec<usize>,
}

impl Gains {
    /// Sets `given`, or refuses it. The elements that it leaves open get `default`, as far as the
    /// radio reaches, and in a transmitter their least.
    pub fn set(
        channel: Box<dyn Channel>,
        direction: Direction,
        plan: &GainPlan,
        default: Option<&Gain>,
        given: Option<&Gain>,
    ) -> Result<Self> {
        let mut gains = Self::of(channel, plan)?;
        let default = match direction {
            Direction::Receive => default,
            Direction::Transmit => Some(&Gain::DbAboveLeast(0.0)),
        };
        if direction == Direction::Transmit && gains.elements.is_empty() {
            tracing::warn!("the driver lists no transmit gain, so tutti cannot lower this radio's power");
        }
        if direction == Direction::Transmit && given == Some(&Gain::TotalDb(0.0)) {
            gains.check_zero_is_weak()?;
        }
        if let (Some(default), None | Some(Gain::ElementsDb(_))) = (default, given) {
            gains.apply(default, OutOfRange::Clamp)?;
        }
        if let Some(given) = given {
            gains.apply(given, OutOfRange::Refuse)?;
        }
        Ok(gains)
    }

    fn of(channel: Box<dyn Channel>, plan: &GainPlan) -> Result<Self> {
        let element = |(name, range_db): (String, RangeInclusive<f64>)| {
            let range_db = tidy(*range_db.start())..=tidy(*range_db.end());
            let step = plan.steps_db.iter().find(|(element, _)| element.eq_ignore_ascii_case(&name));
            Element { name, range_db, step_db: step.map(|&(_, db)| db), chosen_db: None, backed_off_db: 0.0 }
        };
        let elements = channel.gain_ranges_db()?.into_iter().map(element).collect();
        let mut gains = Self { channel, elements, filled: Vec::new() };
        gains.filled = plan.elements.iter().map(|name| gains.place_of(name)).collect::<Result<_>>()?;
        if gains.filled.is_empty() {
            gains.filled.extend(0..gains.elements.len());
            gains.filled.sort_by_key(|&place| gains.elements[place].name.starts_with(DIGITAL_PREFIX));
        }
        Ok(gains)
    }

    /// Every element, as the driver has it.
    pub fn read_back(&self) -> Result<Vec<(String, f64)>> {
        self.elements
            .iter()
            .map(|element| Ok((element.name.clone(), self.channel.gain_db(&element.name)?)))
            .collect()
    }

    pub fn set_again(&self) -> Outcome<()> {
        self.elements.iter().try_for_each(|element| match element.chosen_db {
            Some(chosen_db) => self.channel.set_gain(&element.name, chosen_db - element.backed_off_db),
            None => Ok(()),
        })
    }

    /// Goes at most `most_db` below the gain that was set, in whole steps, and returns how far.
    pub fn back_off(&mut self, most_db: f64) -> Result<f64> {
        let mut taken_db = 0.0;
        for &place in self.filled.iter().rev() {
            let element = &mut self.elements[place];
            let room_db = element.chosen_db.map_or(0.0, |chosen_db| chosen_db - element.range_db.start());
            let step_db = element.step_db.unwrap_or(USUAL_STEP_DB);
            element.backed_off_db = ((most_db - taken_db).max(0.0).min(room_db) / step_db).floor() * step_db;
            taken_db += element.backed_off_db;
        }
        self.set_again().map_err(|fault| fault.during("change the gain"))?;
        Ok(taken_db)
    }

    fn check_zero_is_weak(&self) -> Result<()> {
        let total_db = self.total_range_db();
        let above_db = -total_db.start();
        if above_db <= ZERO_HEADROOM_DB {
            return Ok(());
        }
        let level = if *total_db.end() <= 0.0 { "full power" } else { "strong" };
        Err(Error::Radio(format!(
            "a transmit gain of 0 is {level} on this radio, {above_db} dB above its least; start at `min`, \
             or write min+{above_db} if you mean it"
        )))
    }

    fn apply(&mut self, gain: &Gain, out_of_range: OutOfRange) -> Result<()> {
        match gain {
            Gain::TotalDb(total_db) => self.spread(*total_db, out_of_range),
            Gain::DbAboveLeast(above_db) => {
                self.spread(self.total_range_db().start() + above_db, out_of_range)
            }
            Gain::ElementsDb(elements) => elements.iter().try_for_each(|(name, gain_db)| {
                let place = self.place_of(name)?;
                let Element { name, range_db, .. } = &self.elements[place];
                self.choose(place, out_of_range.admit(name, *gain_db, range_db)?).map(drop)
            }),
        }
    }

    fn spread(&mut self, total_db: f64, out_of_range: OutOfRange) -> Result<()> {
        let filled = self.filled.clone();
        let names: Vec<_> = filled.iter().map(|&place| self.elements[place].name.as_str()).collect();
        let mut left_db = out_of_range.admit(&names.join("+"), total_db, &self.total_range_db())?;
        for place in (0..self.elements.len()).filter(|place| !filled.contains(place)) {
            self.choose(place, 0.0)?;
        }
        for (turn, &place) in filled.iter().enumerate() {
            // The later elements stay as near to 0 dB as they can, which may not be 0.
            let later = filled[turn + 1..].iter().map(|&later| clamp(0.0, &self.elements[later].range_db));
            left_db -= self.choose(place, left_db - later.sum::<f64>())?;
        }
        Ok(())
    }

    /// Returns what the driver made of it.
    fn choose(&mut self, place: usize, gain_db: f64) -> Result<f64> {
        let element = &mut self.elements[place];
        let chosen_db = *element.chosen_db.insert(element.reachable_db(gain_db));
        let name = &element.name;
        self.channel
            .set_gain(name, chosen_db)
            .map_err(|fault| fault.during(format!("set the gain {name}")))?;
        Ok(self.channel.gain_db(name)?)
    }

    fn total_range_db(&self) -> RangeInclusive<f64> {
        let ranges = || self.filled.iter().map(|&place| &self.elements[place].range_db);
        ranges().map(RangeInclusive::start).sum()..=ranges().map(RangeInclusive::end).sum()
    }

    fn place_of(&self, name: &str) -> Result<usize> {
        self.elements.iter().position(|element| element.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let names: Vec<_> = self.elements.iter().map(|element| element.name.as_str()).collect();
            Error::Radio(format!("no gain is called {name:?}; this radio has {}", names.join(", ")))
        })
    }
}

/// To a thousandth of a decibel: a bladeRF works its ranges out in single precision.
fn tidy(gain_db: f64) -> f64 {
    (gain_db * 1e3).round() / 1e3
}

/// Unlike `f64::clamp`, this does not panic at a driver's range that is upside down.
fn clamp(value: f64, range: &RangeInclusive<f64>) -> f64 {
    value.min(*range.end()).max(*range.start())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::radio::arguments::Arguments;
    use crate::radio::driver::{RxStream, TxStream};
    use std::cell::Cell;

    /// A bladeRF 1's transmitter, as it starts. It has nothing but gains.
    struct TwoStages([Cell<f64>; 2]);

    macro_rules! absent {
        ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {
            $(fn $name(&self, $(_: $argument),*) -> Outcome<$result> { unreachable!() })*
        };
    }

    impl Channel for TwoStages {
        fn gain_ranges_db(&self) -> Outcome<Vec<(String, RangeInclusive<f64>)>> {
            Ok(vec![("first".into(), -35.0..=-4.0), ("second".into(), 0.0..=25.0)])
        }

        fn set_gain(&self, element: &str, gain_db: f64) -> Outcome<()> {
            self.0[usize::from(element == "second")].set(gain_db);
            Ok(())
        }

        fn gain_db(&self, element: &str) -> Outcome<f64> {
            Ok(self.0[usize::from(element == "second")].get())
        }

        absent! {
            full_duplex() -> bool;
            sample_rates() -> Vec<RangeInclusive<f64>>;
            set_sample_rate(f64) -> f64;
            bandwidths_hz() -> Vec<RangeInclusive<f64>>;
            set_bandwidth(f64) -> f64;
            set_frequency(f64) -> f64;
            antennas() -> Vec<String>;
            set_antenna(&str) -> ();
            antenna() -> String;
            set_receive_modes() -> ();
            rx_stream(&Arguments) -> Box<dyn RxStream>;
            tx_stream(&Arguments) -> Box<dyn TxStream>;
        }
    }

    fn transmitter(gain: Gain, order: [&str; 2]) -> Gains {
        let plan = GainPlan { elements: order.map(str::to_owned).to_vec(), steps_db: Vec::new() };
        let channel = Box::new(TwoStages([Cell::new(-14.0), Cell::new(10.0)]));
        Gains::set(channel, Direction::Transmit, &plan, None, Some(&gain)).unwrap()
    }

    fn total_db(gains: &Gains) -> f64 {
        gains.read_back().unwrap().iter().map(|(_, gain_db)| gain_db).sum()
    }

    #[test]
    fn every_total_is_met_in_either_order_of_filling() {
        for order in [["first", "second"], ["second", "first"]] {
            for above_db in (0..=56).map(f64::from) {
                assert_eq!(total_db(&transmitter(Gain::DbAboveLeast(above_db), order)), above_db - 35.0);
            }
        }
    }

    #[test]
    fn backing_off_never_passes_the_gain_that_was_given_or_the_least() {
        let mut gains = transmitter(Gain::TotalDb(6.0), ["first", "second"]);
        for (asked_db, taken_db) in [(12.7, 12.0), (3.0, 3.0), (99.0, 41.0), (-5.0, 0.0), (f64::NAN, 0.0)] {
            assert_eq!(gains.back_off(asked_db).unwrap(), taken_db);
            assert_eq!(total_db(&gains), 6.0 - taken_db);
        }
    }

    #[test]
    fn a_gain_is_a_total_or_a_list_of_elements() {
        assert_eq!("-3.5 dB".parse(), Ok(Gain::TotalDb(-3.5)));
        assert_eq!("min".parse(), Ok(Gain::DbAboveLeast(0.0)));
        assert_eq!("min + 7.5dB".parse(), Ok(Gain::DbAboveLeast(7.5)));
        let elements = vec![("LNA".to_owned(), 16.0), ("vga".to_owned(), 20.0)];
        assert_eq!("LNA=16, vga = 20".parse(), Ok(Gain::ElementsDb(elements)));
        for text in ["", "auto", "16,20", "LNA=16,20", "LNA=", "nan", "min5", "min-5", "min+-5", "min+"] {
            assert!(text.parse::<Gain>().is_err(), "{text}");
        }
    }
}
