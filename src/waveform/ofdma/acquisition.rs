//! Acquisition: who is in the frame, with what offset, channel and delay, in how much noise.
//!
//! Users are found strongest first and subtracted, so that a weak one shows even where a strong
//! neighbour's offset has put it on almost the same subcarriers.

use super::format::Format;
use super::preamble_fit::PreambleFit;
use super::preamble_search::{Pairing, PreambleSearch, Sighting};
use super::settings::Design;
use super::values::{Acquired, Burst, Estimate};
use crate::pool::Pool;
use crate::waveform::stage::Work;
use crate::waveform::sync::chirp::Chirp;
use crate::waveform::{Frame, Hints, Knowledge, Samples, Stage, UserFrame};
use std::sync::Arc;

/// About one frame in 50 000 shows a given silent user.
const PRESENCE_THRESHOLD: f32 = 14.0;
/// Users weaker than this share of the strongest wait for its removal, since their own peak may
/// be hidden and only a sidelobe show.
const TRUSTED_STRENGTH: f32 = 0.4;
/// A user with this share of the first one's strength stands clear of what a rough fit of that leaves.
const CLEAR_STRENGTH: f32 = 0.03;
/// Once all are found, rounds over all users go on while they shrink the residual by this factor.
const WORTHWHILE_GAIN: f32 = 1.1;
const MAX_FINAL_ROUNDS: usize = 6;
/// Around blanked samples a fit creeps, and gets this many rounds more for a preamble wholly blanked.
const BLANKED_ROUNDS: f32 = 24.0;
/// A window that has kept less of its samples is no partner for another.
const LEAST_PAIRED_SHARE: f32 = 0.6;

/// The stage `acquisition`: finds the users by their preambles, with their offsets and channels.
pub struct Acquisition {
    format: Arc<Format>,
    bursts: Pool<Burst>,
    /// None when the channel is known, and nothing is left to acquire.
    preamble: Option<Preamble>,
}

impl Acquisition {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let format = design.format.clone();
        let needed = format.link.known < Knowledge::Channel;
        let preamble = needed.then(|| Preamble {
            search: PreambleSearch::new(format.clone()),
            fit: PreambleFit::new(format.clone()),
            sightings: Vec::new(),
        });
        Self { format, bursts: Pool::default(), preamble }
    }

    fn acquire(&mut self, frame: &mut Frame, burst: &mut Burst) {
        let users = self.format.link.users;
        let hints = frame.hints.as_ref();
        burst.active.clear();
        burst.estimates.resize_with(users, Estimate::default);
        burst.advance_samples = 0;
        match (&mut self.preamble, self.format.chirp) {
            (Some(preamble), Some(chirp)) if !hints.is_some_and(Hints::knows_channel) => {
                let delay_samples = preamble.open(&self.format, chirp, frame, burst);
                preamble.fit_users(burst, hints);
                place_window(&self.format, delay_samples, burst, &mut frame.users);
            }
            _ => burst.active.extend((0..users).filter(|&user| hints.is_some_and(|it| it.is_active(user)))),
        }
        if let Some(hints) = hints {
            burst.noise_power = hints.noise_power();
        }
        burst.active.iter().for_each(|&user| frame.users[user].present = true);
        tracing::trace!(users = ?burst.active, burst.noise_power, burst.advance_samples, "acquired");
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

/// The loop of search and fit.
struct Preamble {
    search: PreambleSearch,
    fit: PreambleFit,
    sightings: Vec<Sighting>,
}

impl Preamble {
    /// Cuts out the windows and makes the first survey. Returns the delay around which the paths lie.
    fn open(&mut self, format: &Format, chirp: Chirp, frame: &Frame, burst: &Burst) -> f64 {
        let hints = frame.hints.as_ref();
        // Told timing is that of a user with no delay; the search's is the paths' middle.
        let guessed = match hints {
            Some(_) => format.prefix_samples as f64 / 2.0,
            None => -chirp.bias_samples(format.link.users / 2, 0.0),
        };
        self.fit.load(&frame.samples, &frame.hits, guessed);
        self.survey(burst, hints);
        let (Some(first), None) = (self.sightings.first(), hints) else { return guessed };
        let delay_samples =
            -chirp.bias_samples(first.user, first.offset_subcarriers / format.fft_size as f64);
        if (delay_samples - guessed).abs() > format.prefix_samples as f64 / 4.0 {
            self.fit.load(&frame.samples, &frame.hits, delay_samples);
            self.survey(burst, hints);
        }
        delay_samples
    }

    /// Takes in the users sighted, looks at what they leave, and so on until nobody else shows.
    fn fit_users(&mut self, burst: &mut Burst, hints: Option<&Hints>) {
        let strongest = self.sightings.first().map_or(0.0, |first| first.strength);
        let blanked_rounds = (BLANKED_ROUNDS * (1.0 - self.fit.blanking().share)) as usize;
        while !self.sightings.is_empty() {
            for &Sighting { user, offset_subcarriers, strength } in &self.sightings {
                tracing::trace!(user, offset_subcarriers, strength, "sighted");
                self.fit.add(user, offset_subcarriers, &mut burst.estimates[user]);
                burst.active.push(user);
            }
            self.survey(burst, hints);
            let is_clear =
                self.sightings.first().is_some_and(|next| next.strength > CLEAR_STRENGTH * strongest);
            if !is_clear && missing(burst, hints).next().is_some() {
                (0..=blanked_rounds / 4).for_each(|_| self.refine(burst));
                self.survey(burst, hints);
            }
        }
        missing(burst, hints).for_each(|user| tracing::trace!(user, "left out: no preamble above chance"));

        (0..blanked_rounds).for_each(|_| self.refine(burst));
        burst.noise_power = self.fit.noise_power();
        for _ in 0..MAX_FINAL_ROUNDS {
            self.refine(burst);
            let before = std::mem::replace(&mut burst.noise_power, self.fit.noise_power());
            if before < WORTHWHILE_GAIN * burst.noise_power {
                break;
            }
        }
        burst.reference_sample = self.fit.reference_sample();
    }

    /// Lists the users that the residual shows clearly, strongest first.
    fn survey(&mut self, burst: &Burst, hints: Option<&Hints>) {
        self.sightings.clear();
        if missing(burst, hints).next().is_some() {
            let is_paired = self.fit.blanking().worst_share > LEAST_PAIRED_SHARE;
            self.search
                .load(self.fit.residual(), if is_paired { Pairing::InTime } else { Pairing::InFrequency });
        }
        let threshold = if hints.is_some() { 0.0 } else { PRESENCE_THRESHOLD };
        self.sightings.extend(missing(burst, hints).filter_map(|user| self.search.look_for(user, threshold)));
        self.sightings.sort_unstable_by(|a, b| b.strength.total_cmp(&a.strength));
        let strongest = self.sightings.first().map_or(0.0, |first| first.strength);
        self.sightings.retain(|sighting| sighting.strength >= TRUSTED_STRENGTH * strongest);
    }

    fn refine(&mut self, burst: &mut Burst) {
        burst.active.iter().for_each(|&user| self.fit.refine(user, &mut burst.estimates[user]));
    }
}

/// The users that may be sending, and have not been found.
fn missing(burst: &Burst, hints: Option<&Hints>) -> impl Iterator<Item = usize> {
    let may_send = move |user: usize| hints.is_none_or(|hints| hints.is_active(user));
    (0..burst.estimates.len()).filter(move |&user| may_send(user) && !burst.active.contains(&user))
}

/// Centres the span of all users' paths, which lie around `delay_samples`, in the prefix.
fn place_window(format: &Format, delay_samples: f64, burst: &mut Burst, users: &mut [UserFrame]) {
    let period = format.period as f64;
    let half_prefix = format.prefix_samples as f64 / 2.0;
    let [mut earliest, mut latest] = [delay_samples; 2];
    for &user in &burst.active {
        let window = burst.estimates[user].window;
        // A comb knows delays only modulo its period.
        let centre = period * (window.centre_turns + (delay_samples / period - window.centre_turns).round());
        let reach = (period * window.width_turns / 2.0).min(half_prefix);
        earliest = earliest.min(centre - reach);
        latest = latest.max(centre + reach);
        users[user].delay_samples = centre;
    }
    let middle = ((earliest + latest) / 2.0).clamp(delay_samples - half_prefix, delay_samples + half_prefix);
    burst.advance_samples = (half_prefix - middle).round() as isize;
}
