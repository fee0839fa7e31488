//! A diagnosis as text and as JSON.

use super::json::rounded;
use crate::diagnosis::{BadStretch, Counts, Diagnosis, Stage};
use crate::settings::Choice;
use serde_json::{Value, json};
use std::fmt;

impl Diagnosis {
    pub fn to_json(&self) -> Value {
        let findings = self.findings.iter().map(|finding| {
            json!({
                "cause": finding.cause.name(),
                "evidence": finding.evidence,
                "advice": finding.advice,
                "flags": finding.flags,
            })
        });
        json!({
            "stage": self.counts.stage().name(),
            "findings": findings.collect::<Vec<_>>(),
            "preset": self.preset,
            "stretch": self.stretch.map(|stretch| json!({
                "from_seconds": stretch.from_seconds,
                "until_seconds": stretch.until_seconds,
                "intact": self.counts.intact,
                "missing": self.counts.missing,
                "snr_db": self.counts.damaged_snr_db.map(rounded),
                "snr_elsewhere_db": stretch.rest.intact_snr_db.get().map(rounded),
            })),
            "ruled_out": self.ruled_out,
        })
    }

    /// How many packets were lost, and when.
    pub fn headline(&self) -> String {
        let Counts { intact, missing, damaged_snr_db, .. } = self.counts;
        let arrived = match intact {
            0 => "no packet arrived".to_owned(),
            _ => format!("only {intact} of {} packets arrived", intact + missing),
        };
        let Some(BadStretch { from_seconds, until_seconds, rest }) = self.stretch else { return arrived };
        let when = match until_seconds {
            Some(until) => format!("the link worked, but from {from_seconds:.3} s to {until:.3} s"),
            None => format!("the link worked until {from_seconds:.3} s, and then"),
        };
        let snr = rest.intact_snr_db.get().zip(damaged_snr_db);
        let snr = snr.map(|(good, bad)| format!("; the SNR went from {good:.1} to {bad:.1} dB"));
        format!("{when} {arrived}{}", snr.unwrap_or_default())
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Counts { detections, intact, damaged, .. } = self.counts;
        write!(formatter, "{}", self.headline())?;
        let stage = match self.counts.stage() {
            Stage::FrameSync => "frame sync",
            Stage::Acquisition => "acquisition",
            Stage::Decoding => "decoding",
        };
        let found = intact + damaged;
        write!(
            formatter,
            "\n  lost at  {stage} (frames detected: {detections}, packets found: {found}, intact: {intact})"
        )?;
        if self.findings.is_empty() {
            write!(formatter, "\n  cause    unknown")?;
        }
        if !self.ruled_out.is_empty() {
            write!(formatter, "; ruled out: {}", self.ruled_out.join(", "))?;
        }
        self.findings.iter().try_for_each(|finding| {
            write!(formatter, "\n  cause    {}\n  remedy   {}", finding.evidence, finding.advice)
        })
    }
}
