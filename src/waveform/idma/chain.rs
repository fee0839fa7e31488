//! The stages' names, and the order that a receiver's keys choose.

use super::acquisition::Acquisition;
use super::detection::{EseDetection, ResynthesisDetection};
use super::estimation::Estimation;
use super::prefix::PrefixRemoval;
use super::settings::{Design, DetectorKind, EstimatorKind};
use super::transform::Transform;
use crate::Result;
use crate::settings::Section;
use crate::waveform::Layout;
use crate::waveform::stage::{self, Catalogue, Entry, adopt};

const ESTIMATORS: [(&str, EstimatorKind); 3] =
    [("sage", EstimatorKind::Sage), ("spkf", EstimatorKind::Cdkf), ("unscented-spkf", EstimatorKind::Ukf)];
/// The feedback loops, by the boxes in them.
const RESYNTHESIS_LOOP: &str = "resynthesis+fft+despreading";
const ESE_LOOP: &str = "ese+despreading";

impl stage::Design for Design {
    const WAVEFORM: &'static str = "idma";
}

impl Catalogue for Design {
    fn layout(&self) -> &Layout {
        &self.format.layout
    }

    fn chain(&self) -> Vec<&'static str> {
        let estimator = ESTIMATORS.iter().filter(|(_, kind)| *kind == self.settings.estimator);
        let mut chain = vec!["acquisition", "prefix-removal"];
        chain.extend(estimator.map(|(name, _)| name));
        match self.settings.detector {
            DetectorKind::Resynthesis => chain.push(RESYNTHESIS_LOOP),
            DetectorKind::Ese => chain.extend(["fft", ESE_LOOP]),
        }
        chain.push("decoding");
        chain
    }

    fn follow(&mut self, chain: &[String], section: &Section) -> Result<Vec<&'static str>> {
        let loops = [(RESYNTHESIS_LOOP, DetectorKind::Resynthesis), (ESE_LOOP, DetectorKind::Ese)];
        let mut changed = Vec::new();
        if adopt(&mut self.settings.estimator, &ESTIMATORS, chain) {
            changed.push("estimator");
        }
        if adopt(&mut self.settings.detector, &loops, chain) {
            changed.push("detector");
        }
        self.check_filter_size(section)?;
        Ok(changed)
    }

    fn entries(&self) -> Vec<Entry> {
        let mut entries = vec![
            Entry::new("acquisition", self, Acquisition::new),
            Entry::new("prefix-removal", self, PrefixRemoval::new),
        ];
        entries.extend(ESTIMATORS.map(|(name, _)| Entry::new(name, self, Estimation::new)));
        entries.extend([
            Entry::new(RESYNTHESIS_LOOP, self, ResynthesisDetection::new),
            Entry::new("fft", self, Transform::new),
            Entry::new(ESE_LOOP, self, EseDetection::new),
        ]);
        entries
    }
}
