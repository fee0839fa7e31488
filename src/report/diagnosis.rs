//! A diagnosis as text and as JSON.

use crate::diagnosis::{Counts, Diagnosis, Stage};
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
        })
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Counts { detections, intact, damaged, missing, .. } = self.counts;
        match intact {
            0 => write!(formatter, "no packet arrived")?,
            _ => write!(formatter, "only {intact} of {} packets arrived", intact + missing)?,
        }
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
            write!(formatter, "\n  cause    nothing that was measured explains it")?;
        }
        self.findings.iter().try_for_each(|finding| {
            write!(formatter, "\n  cause    {}\n  remedy   {}", finding.evidence, finding.advice)
        })
    }
}
