//! Weighs the evidence about a run that went badly.

use super::search::{End, Search};
use super::watch::Snippet;
use super::{BadStretch, Cause, Counts, Diagnosis, Finding, Reading, Stage, Supply, experiment, remedies};
use crate::flowgraph::DEFAULT_RECEIVER;
use crate::recording::Origin;
use std::sync::Arc;

/// Where some packets arrive anyway, another reading must give twice as many, and this many more.
const CLEAR_GAIN_PACKETS: usize = 3;
/// So many packets in a snippet may pass although it is misread.
const CHANCE_PACKETS: usize = 1;

/// All that is known of a run.
pub struct Case {
    pub given: Reading,
    pub supply: Supply,
    /// Of a simulation that can be run again.
    pub seed: Option<u64>,
    pub whole: Counts,
    /// Of `stretch`, or of the whole run if there is none.
    pub counts: Counts,
    pub stretch: Option<BadStretch>,
    /// The loudest first.
    pub snippets: Vec<Arc<Snippet>>,
}

impl Case {
    pub fn diagnose(&self) -> Diagnosis {
        let searches: Vec<_> = self.snippets.iter().map(|snippet| Search::new(snippet)).collect();
        let found = searches.iter().find_map(|search| self.better_reading(search));
        let findings = match &found {
            Some(found) => self.proven_causes(found),
            None => self.simulated_causes().unwrap_or_else(|| self.measured_causes(&searches)),
        };
        let ruled_out = if findings.is_empty() { self.ruled_out() } else { Vec::new() };
        let preset =
            found.map(|found| found.flowgraph.name).filter(|name| *name != self.given.flowgraph.name);
        Diagnosis { counts: self.counts, stretch: self.stretch, findings, preset, ruled_out }
    }

    fn proven_causes(&self, found: &Reading) -> Vec<Finding> {
        let findings = remedies::between(&self.given, found, self.supply);
        // A simulation cannot be tuned elsewhere, so its offset needs a key for a remedy.
        let is_offset = findings.iter().all(|finding| finding.cause == Cause::Offset);
        is_offset.then(|| self.simulated_causes()).flatten().unwrap_or(findings)
    }

    fn simulated_causes(&self) -> Option<Vec<Finding>> {
        experiment::causes(&self.given, self.seed?)
    }

    fn better_reading(&self, search: &Search) -> Option<Reading> {
        let given = &self.given;
        let baseline = search.packets(&self.given);
        let is_clear_gain = |other: &Reading| search.packets(other) >= 2 * baseline + CLEAR_GAIN_PACKETS;
        let best_receiver = || {
            let best = Reading { receiver: DEFAULT_RECEIVER.into(), ..given.clone() };
            Some(best).filter(|best| best.receiver != given.receiver && is_clear_gain(best))
        };
        if self.counts.shows_a_link() || baseline > CHANCE_PACKETS {
            let reformatted = || search.reformatted(given, 2 * baseline + CLEAR_GAIN_PACKETS);
            return search.shifted(given).filter(is_clear_gain).or_else(best_receiver).or_else(reformatted);
        }
        let is_better = |other: &Reading| baseline == 0 || is_clear_gain(other);
        let placed = search.mirrored(given).filter(is_better);
        let placed = placed.or_else(|| search.shifted(given).filter(is_better)).or_else(best_receiver);
        if placed.is_some() || self.supply.is_loopback() {
            let least = |placed| 2 * search.packets(placed) + CLEAR_GAIN_PACKETS;
            return placed.as_ref().and_then(|placed| search.reformatted(given, least(placed))).or(placed);
        }
        if baseline > 0 {
            return search.reformatted(given, 2 * baseline + CLEAR_GAIN_PACKETS);
        }
        // The cheapest and likeliest first. Where users are found, the rate suits their preset.
        let presets = self.other_presets();
        let may_be_misrated = self.counts.stage() != Stage::Decoding;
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
}
