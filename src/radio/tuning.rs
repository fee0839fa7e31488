//! Setting up one direction of a radio, and reading back what it really does.

use super::driver::{Channel, Direction};
use super::gain::{Gain, Gains};
use super::profile::{Chain, Profile};
use crate::settings::with_si_prefix;
use crate::{Error, Result};
use std::fmt;
use std::ops::RangeInclusive;

/// Synthesisers land within a few hertz; a radio further off than this has clamped the request.
const TUNING_TOLERANCE_HZ: f64 = 1e3;
/// A rate this close, relatively, to the one asked for differs only by a synthesiser's rounding.
const RATE_TOLERANCE: f64 = 1e-7;
/// Multiples of the needed rate to ask for when a radio rounds it down.
const RATE_RETRIES: [f64; 4] = [1.1, 1.25, 1.5, 2.0];

/// What one direction of a radio is wanted to do.
#[derive(Clone, Debug)]
pub struct Request {
    /// The centre of the signal.
    pub frequency_hz: f64,
    /// How far above the signal the local oscillator, and so the radio's DC spike, is put.
    pub lo_offset_hz: f64,
    /// The waveform's samples per second.
    pub signal_rate: f64,
    pub gain: Option<Gain>,
    pub antenna: Option<String>,
    pub bandwidth_hz: Option<f64>,
}

impl Request {
    /// The band around the local oscillator that holds the signal.
    fn span_hz(&self) -> f64 {
        self.signal_rate + 2.0 * self.lo_offset_hz.abs()
    }
}

/// What one direction of a radio does. Rate and frequency are corrected for the stated ppm.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Tuning {
    pub direction: String,
    pub hardware: String,
    /// The local oscillator.
    pub frequency_hz: f64,
    pub sample_rate: f64,
    /// Absent if the radio has no adjustable filter.
    pub bandwidth_hz: Option<f64>,
    pub antenna: String,
    #[serde(serialize_with = "as_map")]
    pub gains_db: Vec<(String, f64)>,
    pub clock_source: Option<String>,
    /// False where the driver only repeats what it was told.
    pub confirmed: bool,
}

fn as_map<S: serde::Serializer>(gains: &[(String, f64)], to: S) -> std::result::Result<S::Ok, S::Error> {
    to.collect_map(gains.iter().cloned())
}

impl fmt::Display for Tuning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let frequency = with_si_prefix(self.frequency_hz, "Hz");
        let rate = with_si_prefix(self.sample_rate, "S/s");
        write!(f, "{}, {}: {frequency}, {rate}", self.hardware, self.direction)?;
        if let Some(bandwidth_hz) = self.bandwidth_hz {
            write!(f, ", filter {}", with_si_prefix(bandwidth_hz, "Hz"))?;
        }
        write!(f, ", antenna {}", self.antenna)?;
        for (name, gain_db) in &self.gains_db {
            write!(f, ", {name} {}", with_si_prefix(*gain_db, "dB"))?;
        }
        if let Some(source) = &self.clock_source {
            write!(f, ", clock {source}")?;
        }
        if !self.confirmed {
            write!(f, " (as requested: this driver does not ask the hardware)")?;
        }
        Ok(())
    }
}

/// One direction of an open radio, about to be set up.
pub(super) struct Tuner<'a> {
    pub channel: Box<dyn Channel>,
    pub direction: Direction,
    pub profile: &'a Profile,
    pub chain: &'a Chain,
}

impl Tuner<'_> {
    pub fn tune(
        self,
        request: &Request,
        hardware: String,
        clock_source: Option<String>,
    ) -> Result<(Tuning, Gains)> {
        let clock_ratio = self.profile.clock_ratio();
        let sample_rate = self.set_sample_rate(request)? * clock_ratio;
        // After the rate, which makes a HackRF choose a filter narrower than the signal.
        let bandwidth_hz = self.set_bandwidth(request)?;
        let frequency_hz = self.set_frequency(request.frequency_hz + request.lo_offset_hz, clock_ratio)?;
        let antenna = self.set_antenna(request)?;
        // Last, since a gain's range can depend on the band.
        if self.direction == Direction::Receive {
            self.channel.set_receive_modes()?;
        }
        let default = self.profile.rx_gain.as_ref();
        let gains =
            Gains::set(self.channel, self.direction, &self.chain.gain_plan, default, request.gain.as_ref())?;
        let tuning = Tuning {
            direction: self.direction.to_string(),
            hardware,
            frequency_hz,
            sample_rate,
            bandwidth_hz,
            antenna,
            gains_db: gains.read_back()?,
            clock_source,
            confirmed: !self.profile.echoes_settings,
        };
        Ok((tuning, gains))
    }

    /// Finds the lowest rate that the radio really makes and that holds the signal.
    fn set_sample_rate(&self, request: &Request) -> Result<f64> {
        let needed = request.span_hz();
        let ranges = sample_rates(self.profile, &*self.channel)?;
        let fastest = highest(&ranges).unwrap_or(f64::INFINITY);
        let mut candidates = vec![self.profile.sample_rate.unwrap_or(needed)];
        if self.profile.sample_rate.is_none() {
            candidates.extend(RATE_RETRIES.map(|factor| needed * factor));
        }
        let mut obstacle = format!("the radio goes up to {}", with_si_prefix(fastest, "S/s"));
        for candidate in candidates.into_iter().filter(|&rate| rate <= fastest) {
            let asked = at_least(candidate, &ranges).unwrap_or(candidate);
            match self.channel.set_sample_rate(asked) {
                Ok(rate) if rate >= needed * (1.0 - RATE_TOLERANCE) && rate.is_finite() => {
                    return Ok(if (rate / asked - 1.0).abs() < RATE_TOLERANCE { asked } else { rate });
                }
                Ok(rate) => obstacle = format!("the radio runs at {}", with_si_prefix(rate, "S/s")),
                Err(fault) => obstacle = format!("the radio refuses: {fault}"),
            }
        }
        let needed = with_si_prefix(needed, "S/s");
        Err(Error::Radio(match self.profile.sample_rate {
            Some(rate) => {
                format!(
                    "{} will not do: the signal needs {needed} and {obstacle}",
                    with_si_prefix(rate, "S/s")
                )
            }
            None if request.signal_rate <= fastest && request.lo_offset_hz != 0.0 => {
                format!("with this --offset the signal needs {needed} but {obstacle}")
            }
            None => format!("the signal needs {needed} but {obstacle}; narrow it with --set sample_rate=..."),
        }))
    }

    fn set_bandwidth(&self, request: &Request) -> Result<Option<f64>> {
        let ranges = self.channel.bandwidths_hz()?;
        let given_hz = request.bandwidth_hz.or(self.chain.bandwidth_hz);
        let Some(widest_hz) = highest(&ranges) else {
            return match given_hz {
                Some(_) => Err(Error::Radio("this radio has no bandwidth to set".into())),
                None => Ok(None),
            };
        };
        let asked_hz = at_least(given_hz.unwrap_or(request.span_hz()), &ranges).unwrap_or(widest_hz);
        Ok(Some(self.channel.set_bandwidth(asked_hz).map_err(|fault| fault.during("set the bandwidth"))?))
    }

    fn set_frequency(&self, wanted_hz: f64, clock_ratio: f64) -> Result<f64> {
        let hertz = |value: f64| with_si_prefix(value, "Hz");
        let action = format!("tune to {}", hertz(wanted_hz));
        let limits = &self.profile.frequencies_hz;
        if !limits.contains(&wanted_hz) {
            let least = hertz(*limits.start());
            let most = hertz(*limits.end());
            return Err(Error::Radio(format!("cannot {action}: the radio covers {least} to {most}")));
        }
        let nominal_hz = self.channel.set_frequency(wanted_hz / clock_ratio);
        match nominal_hz.map_err(|fault| fault.during(&action))? * clock_ratio {
            tuned_hz if (tuned_hz - wanted_hz).abs() <= TUNING_TOLERANCE_HZ => Ok(tuned_hz),
            tuned_hz => Err(Error::Radio(format!("cannot {action}: the radio went to {}", hertz(tuned_hz)))),
        }
    }

    fn set_antenna(&self, request: &Request) -> Result<String> {
        // A HackRF accepts any name, so names are checked here.
        let offered = self.channel.antennas()?;
        let wanted =
            if request.antenna.is_some() { request.antenna.as_slice() } else { &self.chain.antennas };
        if !wanted.is_empty() {
            let name = first_offered(&format!("{} antenna", self.direction), wanted, &offered)?;
            self.channel.set_antenna(name).map_err(|fault| fault.during("set the antenna"))?;
        }
        Ok(self.channel.antenna()?)
    }
}

pub(super) fn sample_rates(profile: &Profile, channel: &dyn Channel) -> Result<Vec<RangeInclusive<f64>>> {
    match &profile.sample_rates {
        Some(range) => Ok(vec![range.clone()]),
        None => Ok(channel.sample_rates()?),
    }
}

pub(super) fn highest(ranges: &[RangeInclusive<f64>]) -> Option<f64> {
    ranges.iter().map(|range| *range.end()).reduce(f64::max)
}

/// The radio's own spelling of the first of `wanted` that it offers.
pub(super) fn first_offered<'a>(kind: &str, wanted: &[String], offered: &'a [String]) -> Result<&'a str> {
    let found = wanted.iter().find_map(|name| offered.iter().find(|known| known.eq_ignore_ascii_case(name)));
    found.map(String::as_str).ok_or_else(|| {
        let choices = if offered.is_empty() { "none to choose from".into() } else { offered.join(", ") };
        Error::Radio(format!("no {kind} is called {:?}; this radio has {choices}", wanted.join(",")))
    })
}

/// The smallest value in any of `ranges` that is not below `value`.
fn at_least(value: f64, ranges: &[RangeInclusive<f64>]) -> Option<f64> {
    ranges
        .iter()
        .filter(|range| value <= *range.end())
        .map(|range| value.max(*range.start()))
        .reduce(f64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_rounds_up_to_what_is_listed() {
        let listed = [0.9e6..=3.2e6, 225e3..=300e3, 10e6..=10e6];
        let rounded = [250e3, 500e3, 4e6, 11e6].map(|value| at_least(value, &listed));
        assert_eq!(rounded, [Some(250e3), Some(0.9e6), Some(10e6), None]);
    }
}
