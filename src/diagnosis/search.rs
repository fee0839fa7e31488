//! Looks for a reading under which a snippet gives packets. The spectrum keeps the list short.

use super::spectrum::{Band, Spectrum};
use super::watch::Snippet;
use super::{Reading, bytes};
use crate::dsp::Complex32;
use crate::link::{Code, Modulation};
use crate::recording::Origin;
use crate::settings::Choice;
use crate::waveform::Input;
use std::cell::OnceCell;

/// What radios and standards run at, in MS/s. Any rate of two digits is tried as well.
const USUAL_MEGA_RATES: [f64; 36] = [
    0.25, 0.5, 1.0, 1.024, 1.25, 1.92, 2.0, 2.048, 2.4, 2.5, 2.56, 3.0, 3.2, 3.84, 4.0, 5.0, 6.0, 6.25, 7.68,
    8.0, 10.0, 12.0, 12.5, 15.0, 15.36, 16.0, 20.0, 23.04, 25.0, 30.0, 30.72, 40.0, 50.0, 56.0, 61.44, 100.0,
];
/// How far the width of a faded or noisy band may be misjudged.
const WIDTH_TOLERANCE: f64 = 0.08;
/// A signal that shows in the spectrum has a whole frame within so many frame lengths of its rise.
const VISIBLE_FRAMES: f64 = 3.0;
const USER_COUNTS: [usize; 7] = [1, 2, 3, 4, 6, 8, 16];

#[derive(Clone, Copy)]
pub enum End {
    Source,
    Link,
}

pub struct Search<'a> {
    snippet: &'a Snippet,
    /// Not needed where the first trial succeeds.
    spectrum: OnceCell<(Spectrum, Option<Band>)>,
}

impl<'a> Search<'a> {
    pub fn new(snippet: &'a Snippet) -> Self {
        Self { snippet, spectrum: OnceCell::new() }
    }

    fn spectrum(&self) -> &(Spectrum, Option<Band>) {
        self.spectrum.get_or_init(|| {
            let spectrum = Spectrum::of(&self.snippet.samples);
            let band = spectrum.band();
            (spectrum, band)
        })
    }

    pub fn band(&self) -> Option<Band> {
        self.spectrum().1
    }

    /// The part of the snippet in which a signal that stands above the noise must decode.
    fn head(&self, reading: &Reading) -> &[Complex32] {
        let Snippet { samples, rise_at, .. } = self.snippet;
        &samples[..samples
            .len()
            .min(rise_at.unwrap_or(0) + (VISIBLE_FRAMES * reading.frame_source_samples()) as usize)]
    }

    pub fn decodes(&self, reading: &Reading) -> bool {
        reading.try_on(&self.snippet.samples, 1).packets > 0
    }

    pub fn packets(&self, reading: &Reading) -> usize {
        reading.try_on(&self.snippet.samples, usize::MAX).packets
    }

    /// `given` with I and Q the other way round. An offset that was read off a mirrored spectrum has
    /// the wrong sign.
    pub fn mirrored(&self, given: &Reading) -> Option<Reading> {
        let Input { offset_hz, swapped, .. } = given.input;
        let mut offsets = vec![offset_hz, -offset_hz];
        offsets.dedup();
        let mirror = |offset_hz| given.with_input(Input { offset_hz, swapped: !swapped, ..given.input });
        offsets.into_iter().map(mirror).find(|reading| self.decodes(reading))
    }

    /// `given` at a place that is beyond its own reach, mirrored or not.
    pub fn shifted(&self, given: &Reading) -> Option<Reading> {
        let (spectrum, band) = self.spectrum();
        let width_hz = given.flowgraph.layout().bandwidth * given.flowgraph.sample_rate();
        let mut places = band.map(|_| spectrum.places_for(width_hz / given.input.sample_rate))?.to_vec();
        places.dedup_by(|a, b| (*a - *b).abs() * given.input.sample_rate < given.reach_hz() / 2.0);
        let is_beyond =
            |found: &Reading| (found.input.offset_hz - given.input.offset_hz).abs() > given.reach_hz();
        places.into_iter().find_map(|cycles| self.centred_on(given, cycles).filter(is_beyond))
    }

    /// `reading` for a signal near `cycles`, either way round, centred by its users' own offsets.
    fn centred_on(&self, reading: &Reading, cycles: f64) -> Option<Reading> {
        let sample_rate = reading.input.sample_rate;
        let link_rate = reading.flowgraph.sample_rate();
        let step_hz = 10f64.powf((link_rate / 1000.0).log10().floor());
        [reading.input.swapped, !reading.input.swapped].into_iter().find_map(|swapped| {
            let at = |hz: f64| {
                reading.with_input(Input {
                    sample_rate,
                    offset_hz: (hz / step_hz).round() * step_hz,
                    swapped,
                })
            };
            let rough = at(if swapped { -cycles } else { cycles } * sample_rate);
            let harvest = Some(rough.try_on(self.head(&rough), 1)).filter(|harvest| harvest.packets > 0)?;
            let fine = at(rough.input.offset_hz + harvest.mean_cfo_cycles() * link_rate);
            Some(if self.decodes(&fine) { fine } else { rough })
        })
    }

    /// Whichever of `readings` gives the most packets with the least change; the first of equals.
    pub fn best_placed(&self, readings: &[Reading]) -> Option<Reading> {
        let unchanged = |search: &Self, reading: &Reading| search.decodes(reading).then(|| reading.clone());
        [unchanged, Self::mirrored, Self::shifted].into_iter().find_map(|adapt| {
            let found = readings.iter().rev().filter_map(|reading| adapt(self, reading));
            found.max_by_key(|reading| self.packets(reading))
        })
    }

    /// `given` with its link at another rate, or its source if that rate was a mere assumption.
    pub fn rescaled(&self, given: &Reading) -> Option<Reading> {
        self.at_other_rate(given, if given.rate_origin == Origin::Assumed { End::Source } else { End::Link })
    }

    /// `given` with the rate of one end set to what the band's width suggests. Samples show only the
    /// ratio of the two rates, so either may be the wrong one.
    pub fn at_other_rate(&self, given: &Reading, end: End) -> Option<Reading> {
        let band = self.band()?;
        let source_rate = given.input.sample_rate;
        let link_rate = given.flowgraph.sample_rate();
        let bandwidth = given.flowgraph.layout().bandwidth;
        // Noise that was filtered along with the signal fills the whole of the link's rate.
        let ratios = [band.width_cycles / bandwidth, band.width_cycles];
        let found = match end {
            End::Source => rates_near(ratios.map(|ratio| link_rate / ratio), source_rate, link_rate),
            End::Link => rates_near(ratios.map(|ratio| source_rate * ratio), link_rate, source_rate),
        }
        .into_iter()
        .filter_map(|sample_rate| match end {
            End::Source => Some(given.with_input(Input { sample_rate, ..given.input })),
            End::Link => given.at_link_rate(sample_rate),
        })
        .find_map(|reading| self.centred_on(&reading, band.centre_cycles))?;
        let unshifted = found.with_input(Input { offset_hz: given.input.offset_hz, ..found.input });
        let is_near = (found.input.offset_hz - given.input.offset_hz).abs() <= 1.5 * found.reach_hz();
        Some(if is_near && self.decodes(&unshifted) { unshifted } else { found })
    }

    /// `given` with the same bytes taken in another way that gives at least `least` packets.
    pub fn reformatted(&self, given: &Reading, least: usize) -> Option<Reading> {
        bytes::reread(self.snippet, given, least)
    }

    /// `given` with another modulation and code if its users are found, or else with another number
    /// of users if the band has its width.
    pub fn relinked(&self, given: &Reading) -> Option<Reading> {
        let link = given.flowgraph.link;
        let width_cycles = given.flowgraph.layout().bandwidth * link.sample_rate / given.input.sample_rate;
        let has_users = given.try_on(&self.snippet.samples, 1).found_users;
        let fits =
            self.band().is_some_and(|band| (band.width_cycles / width_cycles - 1.0).abs() < WIDTH_TOLERANCE);
        let codings = Modulation::NAMES.iter().flat_map(|&(_, modulation)| {
            Code::NAMES.iter().map(move |&(_, code)| {
                let modulation =
                    (modulation != link.modulation).then(|| format!("link.modulation={}", modulation.name()));
                modulation
                    .into_iter()
                    .chain((code != link.code).then(|| format!("link.code={}", code.name())))
                    .collect()
            })
        });
        let users = USER_COUNTS
            .iter()
            .filter(|&&users| users != link.users)
            .map(|users| vec![format!("users={users}")]);
        let changes = codings
            .filter(|_| has_users)
            .chain(users.filter(|_| fits))
            .filter(|keys: &Vec<String>| !keys.is_empty());
        changes
            .filter_map(|keys| given.with_keys(keys))
            .find(|reading| reading.try_on(self.head(reading), 1).packets > 0)
    }
}

/// The likeliest true values of a rate, except `stated`, by two `estimates` of it. `peer` is the
/// other end's.
fn rates_near(estimates: [f64; 2], stated: f64, peer: f64) -> Vec<f64> {
    let mut rates = Vec::new();
    for (estimate, usual_count) in estimates.into_iter().zip([2, 1]) {
        let error = |rate: &f64| (rate / estimate - 1.0).abs();
        let mut usual = USUAL_MEGA_RATES.map(|mega| (mega * 1e6).round());
        usual.sort_by(|a, b| error(a).total_cmp(&error(b)));
        let step = 10f64.powf(estimate.log10().floor() - 1.0);
        for &rate in usual[..usual_count].iter().chain(&[peer, (estimate / step).round() * step]) {
            if rate != stated && error(&rate) < WIDTH_TOLERANCE && !rates.contains(&rate) {
                rates.push(rate);
            }
        }
    }
    rates
}
