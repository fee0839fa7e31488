//! Sums over trials, and confidence intervals that treat frames as the trials.
//!
//! Errors come in bursts: one fade or one lost lock spoils many bits. Counting bits as trials
//! would give intervals far too narrow, so the spread is measured from frame to frame.

use serde::{Deserialize, Serialize};

/// The normal quantile of a two-sided 95 % interval.
const Z: f64 = 1.959_964;
const TAIL_PROBABILITY: f64 = 0.025;

/// An estimate with its 95 % interval.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

impl Interval {
    /// Through a rising function.
    pub fn map(self, rising: impl Fn(f64) -> f64) -> Self {
        Self { value: rising(self.value), low: rising(self.low), high: rising(self.high) }
    }
}

/// One frame's share of a ratio: so much of something, out of so much.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Share {
    pub part: f64,
    pub whole: f64,
}

impl Share {
    pub fn add(&mut self, part: f64, whole: f64) {
        (self.part, self.whole) = (self.part + part, self.whole + whole);
    }
}

/// What one receiver made of one frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// Wrong bits, of those sent.
    pub bits: Share,
    /// Lost packets, of those sent.
    pub packets: Share,
    /// Packets whose user was not even found.
    pub missed: u64,
    /// Squared offset errors in subcarriers, over the estimates made.
    pub cfo: Share,
    /// Each channel estimate's error energy, over the channels' energy.
    pub channel: Share,
}

/// The sums that give a ratio and its variance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ratio {
    pub part: f64,
    pub whole: f64,
    part_squares: f64,
    products: f64,
    whole_squares: f64,
    /// Frames that had anything to count.
    frames: u64,
}

impl Ratio {
    fn add(&mut self, Share { part, whole }: Share) {
        self.part += part;
        self.whole += whole;
        self.part_squares += part * part;
        self.products += part * whole;
        self.whole_squares += whole * whole;
        self.frames += u64::from(whole > 0.0);
    }

    /// The ratio, and its variance by the delta method; infinite from a single frame.
    fn estimate(&self) -> Option<(f64, f64)> {
        let ratio = self.part / self.whole;
        let frames = self.frames as f64;
        let scatter =
            (self.part_squares - 2.0 * ratio * self.products + ratio * ratio * self.whole_squares).max(0.0);
        let variance = if self.frames > 1 {
            scatter * frames / (frames - 1.0) / self.whole.powi(2)
        } else {
            f64::INFINITY
        };
        (self.whole > 0.0).then_some((ratio, variance))
    }

    /// For a ratio between 0 and 1: Wilson's interval, for as many independent trials as would
    /// give the measured variance. With no error at all, the exact bound on the share of frames
    /// with errors, times the `worst` ratio that such a frame has.
    fn proportion(&self, worst: f64) -> Option<Interval> {
        let (value, variance) = self.estimate()?;
        let unseen = 1.0 - TAIL_PROBABILITY.powf(1.0 / self.frames as f64);
        if value <= 0.0 || value >= 1.0 {
            return Some(Interval {
                value,
                low: (value - unseen).max(0.0),
                high: (value + worst * unseen).min(1.0),
            });
        }
        let trials = (value * (1.0 - value) / variance).min(self.whole).max(self.frames as f64);
        let pull = Z * Z / trials;
        let reach = (pull * (value * (1.0 - value) + pull / 4.0)).sqrt();
        let bound = |sign: f64| (value + pull / 2.0 + sign * reach) / (1.0 + pull);
        Some(Interval { value, low: bound(-1.0), high: bound(1.0) })
    }

    /// For a mean square: normal on a logarithmic scale, which keeps it positive.
    fn mean_square(&self) -> Option<Interval> {
        let (value, variance) = self.estimate()?;
        let factor = if value > 0.0 { (Z * variance.sqrt() / value).exp() } else { 1.0 };
        Some(Interval { value, low: value / factor, high: value * factor })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    pub frames: u64,
    /// Frames in which any user's packet was lost.
    pub frame_errors: u64,
    pub missed: u64,
    pub bits: Ratio,
    pub packets: Ratio,
    cfo: Ratio,
    channel: Ratio,
}

impl Counts {
    pub fn add(&mut self, outcome: &Outcome) {
        self.frames += 1;
        self.frame_errors += u64::from(outcome.packets.part > 0.0);
        self.missed += outcome.missed;
        self.bits.add(outcome.bits);
        self.packets.add(outcome.packets);
        self.cfo.add(outcome.cfo);
        self.channel.add(outcome.channel);
    }

    pub fn ber(&self) -> Option<Interval> {
        self.bits.proportion(0.5)
    }

    pub fn packet_loss(&self) -> Option<Interval> {
        self.packets.proportion(1.0)
    }

    pub fn cfo_rms_subcarriers(&self) -> Option<Interval> {
        self.cfo.mean_square().map(|squared| squared.map(f64::sqrt))
    }

    /// As a ratio of energies.
    pub fn channel_error(&self) -> Option<Interval> {
        self.channel.mean_square()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;
    use rand::RngExt;

    fn ratio(shares: impl Iterator<Item = (f64, f64)>) -> Ratio {
        let mut ratio = Ratio::default();
        shares.for_each(|(part, whole)| ratio.add(Share { part, whole }));
        ratio
    }

    #[test]
    fn one_trial_a_frame_gives_the_textbook_intervals() {
        let wilson = ratio((0..100).map(|frame| (f64::from(frame < 10), 1.0))).proportion(1.0).unwrap();
        assert!((wilson.low - 0.0552).abs() < 1e-4 && (wilson.high - 0.1744).abs() < 1e-4);
        let clopper_pearson = ratio((0..100).map(|_| (0.0, 1.0))).proportion(1.0).unwrap();
        assert!(clopper_pearson.low == 0.0 && (clopper_pearson.high - 0.0362).abs() < 1e-4);
    }

    #[test]
    fn the_interval_covers_the_truth_when_errors_come_in_bursts() {
        // One frame in ten loses up to 400 of its 1000 bits.
        const BER: f64 = 0.02;
        let mut rng = random::stream(1, &[]);
        let covers = |_: &u32| {
            let frame = |_| (if rng.random_bool(0.1) { rng.random_range(0..=400) } else { 0 }.into(), 1000.0);
            let interval = ratio((0..400).map(frame)).proportion(0.5).unwrap();
            (interval.low..=interval.high).contains(&BER)
        };
        assert!((930..=970).contains(&(0..1000).filter(covers).count()));
    }
}
