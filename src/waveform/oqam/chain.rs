//! The stages' names, and the order that a receiver's keys choose.

use super::acquisition::Acquisition;
use super::equalisation::{Equalisation, OneTap, Retry};
use super::estimation::Estimation;
use super::polyphase::Polyphase;
use super::settings::{Design, Equaliser, Estimator, Tracking};
use crate::Result;
use crate::settings::Section;
use crate::waveform::Layout;
use crate::waveform::stage::{self, Catalogue, Entry, adopt};

const ESTIMATORS: [(&str, Estimator); 3] = [
    ("mmse-estimation", Estimator::Mmse),
    ("full-mmse-estimation", Estimator::FullMmse),
    ("least-squares-estimation", Estimator::LeastSquares),
];
/// The feedback loops, by the boxes in them: the tracker moves the bank's windows.
const ONE_TAP_LOOP: &str = "polyphase+one-tap+tracking";
const SPREADING_LOOP: &str = "frequency-spreading+tracking";
const RETRY: &str = "frequency-spreading-retry";

impl stage::Design for Design {
    const WAVEFORM: &'static str = "oqam";
}

impl Catalogue for Design {
    fn layout(&self) -> &Layout {
        &self.format.layout
    }

    fn chain(&self) -> Vec<&'static str> {
        let settings = &self.settings;
        let estimator = ESTIMATORS.iter().filter(|(_, kind)| *kind == settings.estimator);
        // CP-OFDM needs no more than one tap.
        let one_tap = settings.equaliser == Equaliser::OneTap || self.format.ofdm_prefix_samples.is_some();
        let mut chain = vec!["acquisition"];
        chain.extend(estimator.map(|(name, _)| name));
        if one_tap && settings.wanted_tracking == Tracking::None {
            chain.extend(["polyphase", "one-tap"]);
        } else if one_tap {
            chain.push(ONE_TAP_LOOP);
        } else if settings.one_tap_first {
            chain.extend([ONE_TAP_LOOP, "decoding", RETRY]);
        } else {
            chain.push(SPREADING_LOOP);
        }
        chain.push("decoding");
        chain
    }

    fn follow(&mut self, chain: &[String], section: &Section) -> Result<Vec<&'static str>> {
        if self.chain() == chain {
            return self.check_estimator(section).map(|()| Vec::new());
        }
        let settings = &mut self.settings;
        let equalisers = [
            (RETRY, Equaliser::FrequencySpreading),
            (SPREADING_LOOP, Equaliser::FrequencySpreading),
            (ONE_TAP_LOOP, Equaliser::OneTap),
            ("one-tap", Equaliser::OneTap),
        ];
        let changes = [
            ("estimator", adopt(&mut settings.estimator, &ESTIMATORS, chain)),
            ("equaliser", adopt(&mut settings.equaliser, &equalisers, chain)),
            (
                "one_tap_first",
                adopt(&mut settings.one_tap_first, &[(RETRY, true), (SPREADING_LOOP, false)], chain),
            ),
            ("tracking", adopt(&mut settings.wanted_tracking, &[("one-tap", Tracking::None)], chain)),
        ];
        self.check_estimator(section)?;
        Ok(changes.into_iter().filter_map(|(key, changed)| changed.then_some(key)).collect())
    }

    fn entries(&self) -> Vec<Entry> {
        let mut entries = vec![Entry::new("acquisition", self, Acquisition::new)];
        entries.extend(ESTIMATORS.map(|(name, _)| Entry::new(name, self, Estimation::new)));
        entries.extend([
            Entry::new("polyphase", self, Polyphase::new),
            Entry::new("one-tap", self, OneTap::new),
            Entry::new(ONE_TAP_LOOP, self, Equalisation::one_tap),
            Entry::new(SPREADING_LOOP, self, Equalisation::frequency_spreading),
            Entry::new(RETRY, self, Retry::new),
        ]);
        entries
    }
}
