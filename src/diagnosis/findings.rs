//! Weighs the evidence about a run that went badly.

use super::levels::{Levels, clipped_sdr_db};
use super::search::{End, Search};
use super::watch::Snippet;
use super::{Cause, Counts, Diagnosis, Finding, Reading, Stage, Supply, remedies};
use crate::flowgraph::DEFAULT_RECEIVER;
use crate::link::{Code, Modulation};
use crate::recording::Origin;
use crate::settings::{counted, with_si_prefix};
use std::sync::Arc;

/// What multipath and estimation add to the SNR that a code needs in white noise.
const FADING_MARGIN_DB: f64 = 5.0;
/// Distortion follows the strongest user, so it hurts the weakest this much sooner.
const NEAR_FAR_DB: f64 = 6.0;
/// A user that is this much too weak may as well have been found by chance in a foreign signal.
const CREDIBLE_SHORTFALL_DB: f64 = 12.0;
/// Where some packets arrive anyway, another reading must give twice as many, and this many more.
const CLEAR_GAIN_PACKETS: usize = 3;

/// All that is known of a run.
pub struct Case {
    pub given: Reading,
    pub supply: Supply,
    pub counts: Counts,
    /// The loudest first.
    pub snippets: Vec<Arc<Snippet>>,
}

impl Case {
    pub fn diagnose(&self) -> Diagnosis {
        let searches: Vec<_> = self.snippets.iter().map(|snippet| Search::new(snippet)).collect();
        let found = searches.iter().find_map(|search| self.better_reading(search));
        let findings = match &found {
            Some(found) => remedies::between(&self.given, found, self.supply),
            None => self.measured_causes(&searches),
        };
        let preset =
            found.map(|found| found.flowgraph.name).filter(|name| *name != self.given.flowgraph.name);
        Diagnosis { counts: self.counts, findings, preset }
    }

    fn better_reading(&self, search: &Search) -> Option<Reading> {
        let (given, baseline) = (&self.given, search.packets(&self.given));
        let is_clear_gain = |other: &Reading| search.packets(other) >= 2 * baseline + CLEAR_GAIN_PACKETS;
        let best_receiver = || {
            let best = Reading { receiver: DEFAULT_RECEIVER.into(), ..given.clone() };
            Some(best).filter(|best| best.receiver != given.receiver && is_clear_gain(best))
        };
        if self.counts.intact > 0 || baseline > 0 {
            let reformatted = || search.reformatted(given, 2 * baseline + CLEAR_GAIN_PACKETS);
            return search.shifted(given).filter(is_clear_gain).or_else(best_receiver).or_else(reformatted);
        }
        let placed = search.mirrored(given).or_else(|| search.shifted(given)).or_else(best_receiver);
        if placed.is_some() || self.supply.is_loopback() {
            let least = |placed| 2 * search.packets(placed) + CLEAR_GAIN_PACKETS;
            return placed.as_ref().and_then(|placed| search.reformatted(given, least(placed))).or(placed);
        }
        // The cheapest and likeliest first. Where users are found, the rate suits their preset.
        let (presets, may_be_misrated) = (self.other_presets(), self.counts.stage() != Stage::Decoding);
        let ends = if given.rate_origin == Origin::Metadata {
            [End::Link, End::Source]
        } else {
            [End::Source, End::Link]
        };
        search
            .reformatted(given, 1)
            .or_else(|| ends.into_iter().find_map(|end| search.at_other_rate(given, end)))
            .or_else(|| search.best_placed(&presets))
            .or_else(|| search.relinked(given))
            .or_else(|| presets.iter().filter(|_| may_be_misrated).find_map(|preset| search.rescaled(preset)))
    }

    fn other_presets(&self) -> Vec<Reading> {
        let presets = Reading::working_presets(&[], &self.given.receiver).unwrap_or_default();
        let others = presets.into_iter().filter(|preset| preset.name != self.given.flowgraph.name);
        others.map(|preset| self.given.for_flowgraph(preset)).collect()
    }

    fn measured_causes(&self, searches: &[Search]) -> Vec<Finding> {
        let mut findings: Vec<_> =
            [self.too_short(), self.overflows(), self.levels()].into_iter().flatten().collect();
        // Each of those lowers the SNR too, and would be named twice.
        if findings.is_empty() {
            findings.extend(self.low_snr().or_else(|| self.absence(searches)));
        }
        findings
    }

    fn too_short(&self) -> Option<Finding> {
        let (samples, frame) = (self.counts.samples, self.given.frame_source_samples().floor());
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
        let (raise, lower) = (self.gain_advice("raise"), self.gain_advice("lower"));
        Some(match Levels::of(&self.snippets.first()?.samples) {
            Levels::Garbage(share) if self.counts.intact == 0 => {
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
        let (snr_db, needed_db) = (self.counts.damaged_snr_db?, self.needed_snr_db());
        let evidence = format!(
            "the damaged packets have an SNR of {snr_db:.1} dB, interference included, and need about {needed_db:.0} dB"
        );
        let advice = match self.supply {
            Supply::Simulation => "raise --snr".into(),
            _ => format!("bring the transmitter closer, or {}", self.gain_advice("raise")),
        };
        let are_ours =
            self.counts.intact > 0 || self.supply.is_loopback() || snr_db > needed_db - CREDIBLE_SHORTFALL_DB;
        (snr_db < needed_db && are_ours && self.counts.stage() == Stage::Decoding)
            .then(|| Finding::new(Cause::LowSnr, evidence, advice))
    }

    /// What is there, if none of our frames are.
    fn absence(&self, searches: &[Search]) -> Option<Finding> {
        if self.counts.intact > 0 || self.counts.stage() == Stage::Decoding || searches.is_empty() {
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
        let (width, centre, contrast_db) =
            (show(band.width_cycles), show(band.centre_cycles), band.contrast_db);
        let evidence = format!(
            "a band {width} wide at {centre} stands {contrast_db:.0} dB above the rest, but no preset decodes it"
        );
        let advice = "it may be another system, or noise shaped by the radio's filter; check --freq and the transmitter's flowgraph";
        (!self.supply.is_loopback()).then(|| Finding::new(Cause::UnknownSignal, evidence, advice))
    }
}
