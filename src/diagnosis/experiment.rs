//! Finds the keys that cost a simulation its packets, by simulating a few frames again without them.

use super::remedies::flag_number;
use super::suspects::{Suspect, suspects_in};
use super::{Cause, Finding, Reading};
use crate::air::Feed;
use crate::dsp::to_db;
use crate::settings::parse_number;
use crate::stream::{Chunk, SampleSource};
use crate::waveform::Frame;
use std::sync::atomic::Ordering::Relaxed;
use toml::Value;

/// A trial has about this many samples, within `TRIAL_FRAMES`.
const TRIAL_SAMPLES: usize = 1 << 18;
const TRIAL_FRAMES: (usize, usize) = (4, 16);
/// A channel whose pauses make a trial longer than this is not tried.
const MAX_TRIAL_SAMPLES: usize = 1 << 23;
/// Fewer lost packets than this do not repeat the run's trouble.
const MIN_LOST_PACKETS: u64 = 3;
/// A change cures if it leaves no more than this share of the loss.
const CURED_SHARE: f64 = 0.2;
/// More signal than the last of these is no remedy.
const SNR_RISES_DB: [f64; 4] = [6.0, 12.0, 24.0, 60.0];
const MILDER_DIVISORS: [f64; 3] = [2.0, 5.0, 10.0];
/// For the users' own offsets, beside the common one.
const SEARCH_MARGIN: f64 = 1.2;

#[derive(Clone, Copy)]
struct Outcome {
    intact: u64,
    sent: u64,
}

impl Outcome {
    fn lost(self) -> u64 {
        self.sent.saturating_sub(self.intact)
    }

    fn lost_share(self) -> f64 {
        self.lost() as f64 / self.sent as f64
    }
}

struct Experiment<'a> {
    given: &'a Reading,
    seed: u64,
    baseline: Outcome,
}

/// The causes, each with a remedy that was tried. None if a short simulation does not show them.
pub fn causes(given: &Reading, seed: u64) -> Option<Vec<Finding>> {
    let baseline = simulate(given, &[], seed).filter(|outcome| outcome.lost() >= MIN_LOST_PACKETS)?;
    let experiment = Experiment { given, seed, baseline };
    experiment.noise().map(|noise| vec![noise]).or_else(|| experiment.impairments())
}

/// None if the flowgraph refuses `keys`.
fn simulate(given: &Reading, keys: &[String], seed: u64) -> Option<Outcome> {
    let flowgraph = given.flowgraph.with(keys).ok()?;
    let frames = (TRIAL_SAMPLES / flowgraph.layout().frame_samples).clamp(TRIAL_FRAMES.0, TRIAL_FRAMES.1);
    let feeds = (0..flowgraph.users()).map(|_| Feed::Pattern).collect();
    let mut air = flowgraph.air(feeds, Some(frames as u64), seed);
    let mut chain = flowgraph.chain(flowgraph.design(&given.receiver).ok()?, None).ok()?;
    let mut intact = 0;
    let mut count = |frame: &Frame| {
        intact += frame.users.iter().filter(|user| user.present && user.packet.is_intact()).count() as u64;
    };
    let mut chunk = Chunk::default();
    let mut samples_left = MAX_TRIAL_SAMPLES;
    while air.read(&mut chunk).ok()? {
        samples_left = samples_left.checked_sub(chunk.samples.len())?;
        chain.push(&chunk.samples, &mut count);
    }
    chain.finish(&mut count);
    let sent = air.sent_counts().iter().map(|count| count.load(Relaxed)).sum();
    (sent > 0).then_some(Outcome { intact, sent })
}

impl Experiment<'_> {
    /// The outcome with `keys`, if they cure.
    fn cure(&self, keys: &[String]) -> Option<Outcome> {
        simulate(self.given, keys, self.seed)
            .filter(|outcome| outcome.lost_share() <= CURED_SHARE * self.baseline.lost_share())
    }

    fn comparison(&self, cured: Outcome, change: &str) -> String {
        let Outcome { intact, sent } = self.baseline;
        format!(
            "in a trial {intact} of {sent} packets arrive, and {} of {} {change}",
            cured.intact, cured.sent
        )
    }

    fn snr_db(&self) -> Option<f64> {
        Some(-to_db(self.given.flowgraph.channel.noise_power)).filter(|db| db.is_finite())
    }

    fn noise(&self) -> Option<Finding> {
        let snr_db = self.snr_db()?;
        self.cure(&["channel.snr_db=".into()])?;
        SNR_RISES_DB.into_iter().map(|rise_db| (snr_db + rise_db).round() + 0.0).find_map(|raised_db| {
            let cured = self.cure(&[format!("channel.snr_db={raised_db}")])?;
            let evidence =
                format!("the noise is too strong: {}", self.comparison(cured, &format!("at {raised_db} dB")));
            let flags = vec!["--snr".into(), raised_db.to_string()];
            Some(Finding { flags, ..Finding::new(Cause::LowSnr, evidence, "raise --snr") })
        })
    }

    /// Takes every suspect out, and puts back all that do no harm. The noise is one of them.
    fn impairments(&self) -> Option<Vec<Finding>> {
        let noise = self.snr_db().map(|db| Suspect {
            cause: Cause::LowSnr,
            effect: "the noise is too strong",
            key: "channel.snr_db".into(),
            value: ((db * 10.0).round() / 10.0).into(),
            removal: vec!["channel.snr_db=".into()],
            is_amount: false,
        });
        let suspects: Vec<_> = noise.into_iter().chain(suspects_in(&self.given.flowgraph)).collect();
        let removal = |out: &[usize]| -> Vec<_> {
            out.iter().flat_map(|&index| suspects[index].removal.clone()).collect()
        };
        let mut out: Vec<_> = (0..suspects.len()).collect();
        let Some(mut cured) = self.cure(&removal(&out)) else {
            return self.crowding().map(|crowding| vec![crowding]);
        };
        // Whole ranges are put back at once, and halved only if that does harm.
        let middle = suspects.len() / 2;
        let mut ranges = vec![middle..suspects.len(), 0..middle];
        while let Some(range) = ranges.pop() {
            let rest: Vec<_> = out.iter().copied().filter(|index| !range.contains(index)).collect();
            if let Some(outcome) =
                Some(&rest).filter(|it| !it.is_empty()).and_then(|it| self.cure(&removal(it)))
            {
                (out, cured) = (rest, outcome);
            } else if range.len() > 1 {
                let middle = range.start + range.len() / 2;
                ranges.extend([middle..range.end, range.start..middle]);
            }
        }
        Some(match out[..] {
            [only] => {
                let suspect = &suspects[only];
                let (keys, cured) = self.milder(suspect).unwrap_or_else(|| (suspect.removal.clone(), cured));
                vec![blame(suspect, &self.comparison(cured, "with the remedy"), &keys)]
            }
            _ => {
                let comparison = self.comparison(cured, "with all the remedies");
                out.iter()
                    .map(|&index| blame(&suspects[index], &comparison, &suspects[index].removal))
                    .collect()
            }
        })
    }

    /// A cure that keeps `suspect`, or some of it.
    fn milder(&self, suspect: &Suspect) -> Option<(Vec<String>, Outcome)> {
        let amount = number(&suspect.value).filter(|_| suspect.is_amount)?;
        let wider_search = suspect.key.starts_with("channel.common_cfo").then(|| {
            let radio = &self.given.flowgraph.channel.radio;
            let offset_hz =
                (radio.cfo_cycles.abs() + radio.cfo_max_cycles) * self.given.flowgraph.sample_rate();
            format!("max_offset_hz={}", flag_number((SEARCH_MARGIN * offset_hz).round()))
        });
        let smaller = MILDER_DIVISORS.map(|divisor| format!("{}={}", suspect.key, amount / divisor));
        let mut attempts = wider_search.into_iter().chain(smaller).map(|key| vec![key]);
        attempts.find_map(|keys| self.cure(&keys).map(|cured| (keys, cured)))
    }

    /// For a link that fails even over a perfect channel.
    fn crowding(&self) -> Option<Finding> {
        let users = self.given.flowgraph.users();
        [users / 2, users / 4].into_iter().find_map(|fewer| {
            let keys = [format!("users={fewer}")];
            let comparison = self.comparison(self.cure(&keys)?, "with the remedy");
            let evidence =
                format!("{users} users disturb each other even over a perfect channel: {comparison}");
            Some(Finding::with_flags(Cause::SelfInterference, evidence, set_flags(&keys)))
        })
    }
}

fn blame(suspect: &Suspect, comparison: &str, keys: &[String]) -> Finding {
    let Suspect { cause, effect, key, value, .. } = suspect;
    let value = number(value).map_or_else(|| value.to_string(), |number| number.to_string());
    Finding::with_flags(*cause, format!("{effect} ({key} = {value}): {comparison}"), set_flags(keys))
}

fn set_flags(keys: &[String]) -> Vec<String> {
    keys.iter().flat_map(|key| ["--set".to_owned(), key.clone()]).collect()
}

fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Integer(whole) => Some(*whole as f64),
        Value::Float(number) => Some(*number),
        Value::String(text) => parse_number(text).ok(),
        _ => None,
    }
}
