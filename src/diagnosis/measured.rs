//! The causes that no other reading of the samples mends, and that must be measured.

use super::findings::Case;
use super::floor::Floor;
use super::levels::{Levels, clipped_sdr_db};
use super::search::Search;
use super::{Cause, Counts, Finding, Stage, Supply};
use crate::link::{Code, Modulation};
use crate::settings::{counted, with_si_prefix};

/// What multipath and estimation add to the SNR that a code needs in white noise.
const FADING_MARGIN_DB: f64 = 5.0;
/// Distortion follows the strongest user, so it hurts the weakest this much sooner.
const NEAR_FAR_DB: f64 = 6.0;
/// A user that is this much too weak may as well have been found by chance in a foreign signal.
const CREDIBLE_SHORTFALL_DB: f64 = 12.0;
/// The pauses must promise this much more SNR than the packets have, or need, to clear the noise.
const CLEAR_OF_NOISE_DB: f64 = 8.0;
/// Bursts that take this share of the time cost packets at any SNR.
const HARMFUL_SHARE: f64 = 0.1;
/// This share is enough to blame them where the noise is cleared.
const SUSPECT_SHARE: f64 = 0.01;

impl Case {
    pub(super) fn measured_causes(&self, searches: &[Search]) -> Vec<Finding> {
        let mut findings: Vec<_> =
            [self.too_short(), self.overflows(), self.levels()].into_iter().flatten().collect();
        // Each of those lowers the SNR too, and would be named twice.
        if findings.is_empty() {
            let disturbance =
                self.floor().and_then(|it| self.bursts(&it).or_else(|| self.self_interference(&it)));
            findings.extend(disturbance.or_else(|| self.low_snr()).or_else(|| self.absence(searches)));
        }
        findings
    }

    /// What was tried or measured in vain, for a run with no finding.
    pub(super) fn ruled_out(&self) -> Vec<&'static str> {
        let has_samples = !self.snippets.is_empty();
        let has_ample_snr = self.counts.damaged_snr_db.is_some_and(|db| db >= self.needed_snr_db());
        let checks = [
            (self.whole.gaps == 0, "gaps in the stream"),
            (has_ample_snr || self.floor().is_some_and(|floor| self.clears_noise(&floor)), "noise"),
            (has_samples, "clipping"),
            (has_samples, "a starved converter"),
            (has_samples, "a carrier offset that is common to all users"),
        ];
        checks.into_iter().filter_map(|(is_out, cause)| is_out.then_some(cause)).collect()
    }

    fn floor(&self) -> Option<Floor> {
        Floor::of(&self.snippets.first()?.samples, &self.given, self.whole.users)
    }

    fn clears_noise(&self, floor: &Floor) -> bool {
        floor.least_snr_db.is_some_and(|db| db >= self.needed_snr_db() + CLEAR_OF_NOISE_DB)
    }

    /// Only where users are found: a foreign system's own frames are bursts too.
    fn bursts(&self, floor: &Floor) -> Option<Finding> {
        let found = &floor.interference;
        let share = found.share(found.blanked) + found.share(found.filtered);
        let least_share = if self.clears_noise(floor) { SUSPECT_SHARE } else { HARMFUL_SHARE };
        let evidence = format!("other transmitters' bursts take {:.0} % of the time", 100.0 * share);
        let advice = "move to a quieter --freq, or use a stronger link.code at both ends";
        (share >= least_share && self.are_ours()).then(|| Finding::new(Cause::Interference, evidence, advice))
    }

    /// Even the best packets measure far less SNR than the noise between frames allows.
    fn self_interference(&self, floor: &Floor) -> Option<Finding> {
        let damaged_db = self.counts.damaged_snr_db?;
        let best_db = self.counts.intact_snr_db.map_or(damaged_db, |intact_db| intact_db.max(damaged_db));
        let promised_db = floor.least_snr_db?;
        let evidence = format!(
            "the signal disturbs itself: the noise between frames allows an SNR of {promised_db:.0} dB, \
             and the damaged packets have {damaged_db:.1} dB"
        );
        let advice = "more power will not help; look for echoes or delays past the prefix, users out of step \
                      or too far apart in frequency, phase noise, motion, or an overdriven transmitter";
        let is_far_short = promised_db >= best_db + CLEAR_OF_NOISE_DB;
        (is_far_short
            && self.clears_noise(floor)
            && self.are_ours()
            && self.counts.stage() == Stage::Decoding)
            .then(|| Finding::new(Cause::SelfInterference, evidence, advice))
    }

    /// Whether the frames are this link's, and not chance finds in a foreign signal.
    fn are_ours(&self) -> bool {
        let is_credible = |db| db > self.needed_snr_db() - CREDIBLE_SHORTFALL_DB;
        self.whole.intact > 0
            || self.supply.is_loopback()
            || self.counts.damaged_snr_db.is_some_and(is_credible)
    }

    fn too_short(&self) -> Option<Finding> {
        let samples = self.counts.samples;
        let frame = self.given.frame_source_samples().floor();
        let evidence = format!("the input has {samples} samples, and one frame takes {frame}");
        ((samples as f64) < frame).then(|| Finding::new(Cause::TooShort, evidence, "record for longer"))
    }

    fn overflows(&self) -> Option<Finding> {
        let Counts { samples, gaps, lost_samples, users, missing, .. } = self.counts;
        let frame_samples = self.given.frame_source_samples();
        let touched_frames = gaps as f64 + lost_samples as f64 / frame_samples;
        let missing_frames =
            if users > 0 { missing as f64 / users as f64 } else { samples as f64 / frame_samples };
        let evidence =
            format!("the stream has {}, where samples were lost; a gap breaks a frame", counted(gaps, "gap"));
        let advice = "lower the rate with --set sample_rate=... at both ends; `tutti bench` shows what this machine holds";
        (gaps > 0 && 2.0 * touched_frames >= missing_frames)
            .then(|| Finding::new(Cause::Overflows, evidence, advice))
    }

    fn levels(&self) -> Option<Finding> {
        let raise = self.gain_advice("raise");
        let lower = self.gain_advice("lower");
        Some(match Levels::of(&self.snippets.first()?.samples) {
            Levels::Garbage(share) if !self.counts.shows_a_link() => {
                let evidence = format!("{:.0} % of the samples are not usable numbers", 100.0 * share);
                Finding::new(Cause::Format, evidence, "check --format")
            }
            Levels::Constant if self.counts.detections == 0 => {
                Finding::new(Cause::LowLevel, "the samples never change", raise)
            }
            Levels::Coarse(values) => Finding::new(
                Cause::LowLevel,
                format!("the level is too low: the samples take only {values} values"),
                if self.counts.detections == 0 {
                    format!("{raise}, and check that something is being sent")
                } else {
                    raise
                },
            ),
            Levels::Clipped(share) if clipped_sdr_db(share) < self.needed_snr_db() + NEAR_FAR_DB => {
                let evidence =
                    format!("the level is too high: {:.0} % of the loud samples are clipped", 100.0 * share);
                Finding::new(Cause::Clipping, evidence, lower)
            }
            _ => return None,
        })
    }

    fn gain_advice(&self, verb: &str) -> String {
        match self.supply {
            Supply::File | Supply::Pipe => format!("{verb} the gain (--gain) and record again"),
            Supply::Radio { .. } => format!("{verb} --gain"),
            Supply::RadioLoopback => format!("{verb} --tx-gain or --rx-gain"),
            Supply::Simulation => "check channel.adc_bits and channel.scale".into(),
        }
    }

    /// From the Eb/N0 at which about one packet in ten is lost in white noise.
    fn needed_snr_db(&self) -> f64 {
        let flowgraph = &self.given.flowgraph;
        let code_db = match flowgraph.link.code {
            Code::Half => 3.5,
            Code::ThreeQuarters => 4.5,
            Code::None => 9.5,
            Code::LdpcThird => 0.2,
            Code::LdpcHalf => 0.8,
            Code::LdpcTwoThirds => 1.6,
            Code::LdpcThreeQuarters => 2.2,
            Code::LdpcFiveSixths => 2.9,
        };
        let modulation_db = match flowgraph.link.modulation {
            Modulation::Bpsk | Modulation::Qpsk => 0.0,
            Modulation::Qam16 => 3.5,
            Modulation::Qam64 => 7.0,
        };
        code_db + modulation_db + flowgraph.layout().snr_over_ebn0_db() + FADING_MARGIN_DB
    }

    fn low_snr(&self) -> Option<Finding> {
        let snr_db = self.counts.damaged_snr_db?;
        let needed_db = self.needed_snr_db();
        let evidence = format!(
            "the damaged packets have an SNR of {snr_db:.1} dB, interference included, and need about {needed_db:.0} dB"
        );
        let advice = match self.supply {
            Supply::Simulation => "raise --snr".into(),
            _ => format!("bring the transmitter closer, or {}", self.gain_advice("raise")),
        };
        (snr_db < needed_db && self.are_ours() && self.counts.stage() == Stage::Decoding)
            .then(|| Finding::new(Cause::LowSnr, evidence, advice))
    }

    /// What is there, if none of our frames are.
    fn absence(&self, searches: &[Search]) -> Option<Finding> {
        if self.counts.shows_a_link() || self.counts.stage() == Stage::Decoding || searches.is_empty() {
            return None;
        }
        let Some(band) = searches.iter().find_map(Search::band) else {
            let advice = match self.supply {
                Supply::Simulation => "raise --snr".into(),
                _ => {
                    format!("check the transmitter, the antenna and --freq, or {}", self.gain_advice("raise"))
                }
            };
            return Some(Finding::new(
                Cause::NoSignal,
                "nothing wider than a tone stands above the noise",
                advice,
            ));
        };
        let show = |cycles: f64| {
            with_si_prefix((cycles * self.given.input.sample_rate / 1e3).round() * 1e3 + 0.0, "Hz")
        };
        let width = show(band.width_cycles);
        let centre = show(band.centre_cycles);
        let contrast_db = band.contrast_db;
        let evidence = format!(
            "a band {width} wide at {centre} stands {contrast_db:.0} dB above the rest, but no preset decodes it"
        );
        let advice = "it may be another system, or noise shaped by the radio's filter; check --freq and the transmitter's flowgraph";
        (!self.supply.is_loopback()).then(|| Finding::new(Cause::UnknownSignal, evidence, advice))
    }
}
