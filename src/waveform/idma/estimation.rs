//! Estimation: every user's offset and channel, from the preamble or from the genie.

use super::acquisition::prior;
use super::format::Format;
use super::genie;
use super::sage::Sage;
use super::settings::{Design, EstimatorKind, Settings, TrackerKind};
use super::spkf::Spkf;
use super::values::{Burst, Estimated, Windows};
use crate::dsp::SigmaPointRule;
use crate::waveform::{Frame, Knowledge, Stage};
use std::sync::Arc;

/// A sweep that leaves this share of the residual is the last.
const SETTLED: f32 = 0.98;
/// Where the data will improve the estimates anyway, so is one after which the next is expected to
/// leave this share. Each sweep takes off about the same fraction of what the last one did.
const SETTLED_ENOUGH: f32 = 0.9;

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
            EstimatorKind::Cdkf => spkf(SigmaPointRule::CentralDifference),
            EstimatorKind::Ukf => spkf(SigmaPointRule::Unscented),
        };
        Self { format, settings, estimator }
    }

    fn estimate(&mut self, frame: &mut Frame, burst: &mut Burst) {
        let format = &*self.format;
        if burst.active.is_empty() {
            return;
        }
        match &mut self.estimator {
            Estimator::Sage(sage) => sweep(sage, format, &self.settings, frame, burst),
            Estimator::Spkf(spkf) => spkf.estimate(burst, &mut frame.users),
            Estimator::Genie => {
                let Some(hints) = &frame.hints else { return };
                for &user in &burst.active {
                    genie::ask(format, hints, user, burst.advance_samples, &mut burst.estimates[user]);
                }
                return burst.centre_offsets(format);
            }
        }
        let is_tracked = self.settings.tracker != TrackerKind::None;
        for &user in &burst.active {
            let estimate = &mut burst.estimates[user];
            estimate.coarse_offset = estimate.preamble.offset;
            estimate.extrapolate(format, if is_tracked { estimate.offset_subcarriers } else { 0.0 });
            tracing::trace!(
                user,
                offset_subcarriers = estimate.offset_subcarriers,
                deviation_subcarriers = estimate.preamble.offset.variance.sqrt(),
                paths_samples = ?estimate.paths_samples,
                snr_db = crate::dsp::to_db(f64::from(estimate.power() / burst.noise_power)),
                "estimated from the preamble"
            );
        }
    }
}

/// SAGE's sweeps over the users, from where acquisition has left them.
fn sweep(sage: &mut Sage, format: &Format, settings: &Settings, frame: &mut Frame, burst: &mut Burst) {
    let common = prior(format, settings, burst.common_subcarriers);
    sage.load(burst.split_windows(format).0);
    burst.active.iter().for_each(|&user| sage.resume(user, &burst.estimates[user]));
    let mut last_fall: Option<f32> = None;
    for _ in 0..settings.sweeps {
        let before = sage.noise_power();
        for &user in &burst.active {
            let estimate = &mut burst.estimates[user];
            sage.refine(user, common.for_user_at(estimate.offset_subcarriers), estimate);
            frame.users[user].note_trajectory("sage_offset_subcarriers", [estimate.offset_subcarriers]);
        }
        let after = sage.noise_power();
        let fall = before - after;
        let next_fall = last_fall.replace(fall).map_or(fall, |last| fall * fall / last);
        if after > SETTLED * before || (settings.track_channel && after - next_fall > SETTLED_ENOUGH * after)
        {
            break;
        }
    }
    if frame.hints.is_none() {
        burst.noise_power = sage.noise_power();
    }
}

impl Stage for Estimation {
    type Input = Windows;
    type Output = Estimated;

    fn process(&mut self, Windows(mut work): Windows) -> Estimated {
        self.estimate(&mut work.frame, &mut work.state);
        Estimated(work)
    }
}
