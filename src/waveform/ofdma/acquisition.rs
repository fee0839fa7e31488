//! Acquisition: who is in the frame, with what offset, channel and delay, in how much noise.
//!
//! Users are found strongest first and subtracted, so that a weak one shows even where a strong
//! neighbour's offset has put it on almost the same subcarriers.

use super::format::Format;
use super::preamble_fit::PreambleFit;
use super::preamble_search::{PreambleSearch, Sighting};
use super::settings::Design;
use super::values::{Acquired, Burst, Estimate};
use crate::pool::Pool;
use crate::waveform::stage::Work;
use crate::waveform::{Frame, Hints, Knowledge, Samples, Stage, UserFrame};
use std::sync::Arc;

/// About one frame in 50 000 shows a given silent user.
const PRESENCE_THRESHOLD: f32 = 14.0;
/// Users weaker than this share of the strongest wait for its removal, since their own peak may
/// be hidden and only a sidelobe show.
const TRUSTED_STRENGTH: f32 = 0.4;
/// Once all are found, rounds over all users go on while they shrink the residual by this factor.
const WORTHWHILE_GAIN: f32 = 1.1;
const MAX_FINAL_ROUNDS: usize = 6;

/// The stage `acquisition`: finds the users by their preambles, with their offsets and channels.
pub struct Acquisition {
    format: Arc<Format>,
    bursts: Pool<Burst>,
    /// None when the channel is known, and nothing is left to acquire.
    preamble: Option<(PreambleSearch, PreambleFit)>,
    sightings: Vec<Sighting>,
}

impl Acquisition {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let format = design.format.clone();
        let needed = format.link.known < Knowledge::Channel;
        let preamble =
            needed.then(|| (PreambleSearch::new(format.clone()), PreambleFit::new(format.clone())));
        Self { format, bursts: Pool::default(), preamble, sightings: Vec::new() }
    }

    fn acquire(&mut self, frame: &mut Frame, burst: &mut Burst) {
        let format = &*self.format;
        let hints = frame.hints.as_ref();
        burst.active.clear();
        burst.estimates.resize_with(format.link.users, Estimate::default);
        burst.advance_samples = 0;
        match (&mut self.preamble, format.chirp) {
            (Some((search, fit)), Some(chirp)) if !hints.is_some_and(Hints::knows_channel) => {
                // Told timing is that of a user with no delay; the search's is the paths' middle.
                let mut delay_samples = match hints {
                    Some(_) => format.prefix_samples as f64 / 2.0,
                    None => -chirp.bias_samples(format.link.users / 2, 0.0),
                };
                fit.load(&frame.samples, delay_samples);
                survey(search, fit, burst, hints, &mut self.sightings);
                if let (Some(first), None) = (self.sightings.first(), hints) {
                    let guessed = delay_samples;
                    delay_samples =
                        -chirp.bias_samples(first.user, first.offset_subcarriers / format.fft_size as f64);
                    if (delay_samples - guessed).abs() > format.prefix_samples as f64 / 4.0 {
                        fit.load(&frame.samples, delay_samples);
                        survey(search, fit, burst, hints, &mut self.sightings);
                    }
                }
                while !self.sightings.is_empty() {
                    for sighting in &self.sightings {
                        fit.add(
                            sighting.user,
                            sighting.offset_subcarriers,
                            &mut burst.estimates[sighting.user],
                        );
                        burst.active.push(sighting.user);
                    }
                    refine(fit, burst);
                    survey(search, fit, burst, hints, &mut self.sightings);
                }
                for _ in 0..MAX_FINAL_ROUNDS {
                    let before = fit.noise_power();
                    refine(fit, burst);
                    if before < WORTHWHILE_GAIN * fit.noise_power() {
                        break;
                    }
                }
                burst.reference_sample = fit.reference_sample();
                burst.noise_power = fit.noise_power();
                place_window(format, delay_samples, burst, &mut frame.users);
            }
            _ => burst
                .active
                .extend((0..format.link.users).filter(|&user| hints.is_some_and(|it| it.is_active(user)))),
        }
        if let Some(hints) = hints {
            burst.noise_power = hints.noise_power();
        }
        burst.active.iter().for_each(|&user| frame.users[user].present = true);
    }
}

impl Stage for Acquisition {
    type Input = Samples;
    type Output = Acquired;

    fn process(&mut self, samples: Samples) -> Acquired {
        let mut work = Work::begin(samples, &self.format, &mut self.bursts);
        self.acquire(&mut work.frame, &mut work.state);
        Acquired(work)
    }
}

/// Lists the users that the residual shows clearly, strongest first.
fn survey(
    search: &mut PreambleSearch,
    fit: &PreambleFit,
    burst: &Burst,
    hints: Option<&Hints>,
    sightings: &mut Vec<Sighting>,
) {
    sightings.clear();
    let expected =
        |user: &usize| !burst.active.contains(user) && hints.is_none_or(|hints| hints.is_active(*user));
    let mut missing = (0..burst.estimates.len()).filter(expected).peekable();
    if missing.peek().is_some() {
        search.load(fit.residual());
    }
    let threshold = if hints.is_some() { 0.0 } else { PRESENCE_THRESHOLD };
    sightings.extend(missing.filter_map(|user| search.look_for(user, threshold)));
    sightings.sort_unstable_by(|a, b| b.strength.total_cmp(&a.strength));
    let strongest = sightings.first().map_or(0.0, |first| first.strength);
    sightings.retain(|sighting| sighting.strength >= TRUSTED_STRENGTH * strongest);
}

fn refine(fit: &mut PreambleFit, burst: &mut Burst) {
    burst.active.iter().for_each(|&user| fit.refine(user, &mut burst.estimates[user]));
}

/// Centres the span of all users' paths, which lie around `delay_samples`, in the prefix.
fn place_window(format: &Format, delay_samples: f64, burst: &mut Burst, users: &mut [UserFrame]) {
    let (period, half_prefix) = (format.period as f64, format.prefix_samples as f64 / 2.0);
    let (mut earliest, mut latest) = (delay_samples, delay_samples);
    for &user in &burst.active {
        let window = burst.estimates[user].window;
        // A comb knows delays only modulo its period.
        let centre = period * (window.centre_turns + (delay_samples / period - window.centre_turns).round());
        let reach = (period * window.width_turns / 2.0).min(half_prefix);
        (earliest, latest) = (earliest.min(centre - reach), latest.max(centre + reach));
        users[user].delay_samples = centre;
    }
    let middle = ((earliest + latest) / 2.0).clamp(delay_samples - half_prefix, delay_samples + half_prefix);
    burst.advance_samples = (half_prefix - middle).round() as isize;
}
