//! The stages' names, and the order that a receiver's keys choose.

use super::acquisition::Acquisition;
use super::detection::Detection;
use super::prefix::PrefixRemoval;
use super::retry::Retry;
use super::settings::{Design, DetectorKind, FilterKind};
use crate::Result;
use crate::settings::Section;
use crate::waveform::Layout;
use crate::waveform::stage::{self, Catalogue, Entry, adopt};

/// The feedback loop, by the boxes in it.
const LOOPS: [(&str, (FilterKind, DetectorKind)); 4] = [
    ("h-infinity+fft+soft-detection", (FilterKind::HInfinity, DetectorKind::Soft)),
    ("h-infinity+fft+successive-detection", (FilterKind::HInfinity, DetectorKind::Successive)),
    ("ekf+fft+soft-detection", (FilterKind::Ekf, DetectorKind::Soft)),
    ("ekf+fft+successive-detection", (FilterKind::Ekf, DetectorKind::Successive)),
];

impl stage::Design for Design {
    const WAVEFORM: &'static str = "ofdma";
}

impl Catalogue for Design {
    fn layout(&self) -> &Layout {
        &self.format.layout
    }

    fn chain(&self) -> Vec<&'static str> {
        let chosen = (self.settings.filter, self.settings.detector);
        let mut chain = vec!["acquisition", "prefix-removal"];
        chain.extend(LOOPS.iter().filter(|(_, boxes)| *boxes == chosen).map(|(name, _)| name));
        chain.push("decoding");
        chain.extend((self.settings.retries > 0).then_some("retry"));
        chain
    }

    fn follow(&mut self, chain: &[String], _: &Section) -> Result<Vec<&'static str>> {
        let settings = &mut self.settings;
        let mut changed = Vec::new();
        if adopt(&mut settings.filter, &LOOPS.map(|(name, (filter, _))| (name, filter)), chain) {
            changed.push("cfo");
        }
        if adopt(&mut settings.detector, &LOOPS.map(|(name, (_, detector))| (name, detector)), chain) {
            changed.push("detector");
        }
        // A first attempt stops early only where a retry stands behind it.
        if settings.retries > 0 && !chain.iter().any(|name| name == "retry") {
            settings.retries = 0;
            changed.push("retries");
        }
        Ok(changed)
    }

    fn entries(&self) -> Vec<Entry> {
        let mut entries = vec![
            Entry::new("acquisition", self, Acquisition::new),
            Entry::new("prefix-removal", self, PrefixRemoval::new),
        ];
        entries.extend(LOOPS.map(|(name, _)| Entry::new(name, self, Detection::new)));
        entries.push(Entry::new("retry", self, Retry::new));
        entries
    }
}
