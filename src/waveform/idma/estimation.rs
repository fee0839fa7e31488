//! Estimation: every user's offset and channel, from the preamble or from the genie.

use super::acquisition::prior;
use super::format::Format;
use super::sage::Sage;
use super::settings::{Design, EstimatorKind, Settings, TrackerKind};
use super::sigma_points::Rule;
use super::spkf::Spkf;
use super::values::{Burst, Estimate, Estimated, Windows};
use crate::dsp::{Complex32, Tone, ZERO, vector};
use crate::waveform::{Hints, Knowledge, Stage};
use std::f64::consts::TAU;
use std::sync::Arc;

/// The genie reads each symbol's phase and slip off this many frequencies.
const PROBES: usize = 16;
/// A sweep that leaves this share of the residual is the last.
const SETTLED: f32 = 0.98;

enum Estimator {
    Sage(Box<Sage>),
    Spkf(Box<Spkf>),
    Genie,
}

/// The stage `sage`, `spkf` or `unscented-spkf`, as the design chooses: all users' offsets and
/// channels, estimated together.
pub struct Estimation {
    format: Arc<Format>,
    settings: Settings,
    estimator: Estimator,
}

impl Estimation {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let Design { format, settings } = design.clone();
        let spkf = |rule| Estimator::Spkf(Box::new(Spkf::new(format.clone(), settings, rule)));
        let estimator = match settings.estimator {
            _ if settings.known == Knowledge::Everything => Estimator::Genie,
            EstimatorKind::Sage => Estimator::Sage(Box::new(Sage::new(format.clone()))),
            EstimatorKind::Cdkf => spkf(Rule::CentralDifference),
            EstimatorKind::Ukf => spkf(Rule::Unscented),
        };
        Self { format, settings, estimator }
    }

    fn estimate(&mut self, hints: Option<&Hints>, burst: &mut Burst) {
        let format = &*self.format;
        if burst.active.is_empty() {
            return;
        }
        match &mut self.estimator {
            Estimator::Sage(sage) => {
                let prior = prior(format, &self.settings, burst.common_subcarriers);
                sage.load(burst.split_windows(format).0);
                for _ in 0..self.settings.sweeps {
                    let before = sage.noise_power();
                    burst
                        .active
                        .iter()
                        .for_each(|&user| sage.refine(user, prior, &mut burst.estimates[user]));
                    if sage.noise_power() > SETTLED * before {
                        break;
                    }
                }
                if hints.is_none() {
                    burst.noise_power = sage.noise_power();
                }
            }
            Estimator::Spkf(spkf) => spkf.estimate(burst),
            Estimator::Genie => {
                let Some(hints) = hints else { return };
                for &user in &burst.active {
                    ask_genie(format, hints, user, burst.advance_samples, &mut burst.estimates[user]);
                }
                return burst.centre_offsets(format);
            }
        }
        let symbol_turns =
            if self.settings.tracker == TrackerKind::None { 0.0 } else { format.symbol_turns() };
        for &user in &burst.active {
            let estimate = &mut burst.estimates[user];
            estimate.coarse_offset = estimate.preamble.offset;
            let rate_turns = estimate.offset_subcarriers * symbol_turns;
            estimate.turns.clear();
            estimate
                .turns
                .extend((0..format.symbols).map(|symbol| rate_turns * format.data_since_reference(symbol)));
            estimate.slips_samples.clear();
            estimate.slips_samples.resize(format.symbols, 0.0);
        }
    }
}

impl Stage for Estimation {
    type Input = Windows;
    type Output = Estimated;

    fn process(&mut self, Windows(mut work): Windows) -> Estimated {
        self.estimate(work.frame.hints.as_ref(), &mut work.state);
        Estimated(work)
    }
}

/// The true channel at the preamble, and the true phase and slip of every symbol.
fn ask_genie(format: &Format, hints: &Hints, user: usize, advance: isize, estimate: &mut Estimate) {
    let (reference, (first_cycles, step_cycles)) = (format.reference_sample(advance), format.frequencies());
    estimate.offset_subcarriers = hints.cfo_cycles(user).unwrap_or(0.0) / step_cycles;
    estimate.paths_samples = (advance as f64, advance as f64);
    estimate.gains.resize(format.carriers, ZERO);
    hints.response(user, reference, first_cycles, step_cycles, &mut estimate.gains);
    format.delay(advance as f64).rotate(&mut estimate.gains);

    let probe_cycles = format.layout.bandwidth / PROBES as f64;
    let probe = |symbols: f64| {
        let (mut gains, at) = ([ZERO; PROBES], reference + symbols * format.symbol_samples() as f64);
        hints.response(user, at, first_cycles, probe_cycles, &mut gains);
        gains
    };
    let unslip = |samples: f64| Tone::new(first_cycles * samples, probe_cycles * samples);
    let (at_reference, mut slip_samples) = (probe(0.0), 0.0);
    estimate.turns.clear();
    estimate.slips_samples.clear();
    for symbol in 0..format.symbols {
        let mut change = probe(format.data_since_reference(symbol));
        vector::multiply_conj(&mut change, &at_reference);
        unslip(slip_samples).rotate(&mut change);
        let further_samples = -f64::from(vector::correlate(&change[1..], &change).arg()) / TAU / probe_cycles;
        unslip(further_samples).rotate(&mut change);
        slip_samples += further_samples;
        estimate.turns.push(f64::from(change.iter().sum::<Complex32>().arg()) / TAU);
        estimate.slips_samples.push(slip_samples);
    }
}
