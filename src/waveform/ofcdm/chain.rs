//! The stages' names, and the order that a receiver's keys choose.

use super::acquisition::Acquisition;
use super::alignment::Alignment;
use super::cancellation::Cancellation;
use super::linear::LinearDetection;
use super::prefix::PrefixRemoval;
use super::retry::Retry;
use super::settings::{DEFAULT_RETRIES, Design, DetectorKind};
use super::transform::Transform;
use crate::Result;
use crate::settings::Section;
use crate::waveform::Layout;
use crate::waveform::stage::{self, Catalogue, Entry, adopt};

const CANCELLATION_LOOP: &str = "cancellation+channel-tracking";
const DETECTORS: [(&str, DetectorKind); 3] = [
    (CANCELLATION_LOOP, DetectorKind::Cancellation),
    ("nlms", DetectorKind::Nlms),
    ("despreading", DetectorKind::Despreading),
];

impl stage::Design for Design {
    const WAVEFORM: &'static str = "ofcdm";
}

impl Catalogue for Design {
    fn layout(&self) -> &Layout {
        &self.format.layout
    }

    fn chain(&self) -> Vec<&'static str> {
        let detector = DETECTORS.iter().filter(|(_, kind)| *kind == self.settings.detector);
        let mut chain = vec!["acquisition", "prefix-removal", "fft", "alignment"];
        chain.extend(detector.map(|(name, _)| name));
        chain.push("decoding");
        chain.extend((self.settings.retries > 0).then_some("retry"));
        chain
    }

    fn follow(&mut self, chain: &[String], _: &Section) -> Result<Vec<&'static str>> {
        let settings = &mut self.settings;
        let mut changed =
            Vec::from_iter(adopt(&mut settings.detector, &DETECTORS, chain).then_some("detector"));
        // Cancellation is spared only where a retry stands behind it.
        let has_retry = chain.iter().any(|name| name == "retry");
        if has_retry != (settings.retries > 0) {
            settings.retries = if has_retry { DEFAULT_RETRIES } else { 0 };
            changed.push("retries");
        }
        Ok(changed)
    }

    fn entries(&self) -> Vec<Entry> {
        vec![
            Entry::new("acquisition", self, Acquisition::new),
            Entry::new("prefix-removal", self, PrefixRemoval::new),
            Entry::new("fft", self, Transform::new),
            Entry::new("alignment", self, Alignment::new),
            Entry::new(CANCELLATION_LOOP, self, Cancellation::new),
            Entry::new("nlms", self, LinearDetection::nlms),
            Entry::new("despreading", self, LinearDetection::despreading),
            Entry::new("retry", self, Retry::new),
        ]
    }
}
