//! What a driver does that it cannot be asked about.
//!
//! A profile that leaves one of these keys out gets it from its driver's built-in profile. For a
//! driver that has none, nothing is assumed: a loss is unknown unless it is seen to be reported.

use crate::Result;
use crate::settings::{Section, choices};

choices! {
    /// Which underflows a driver reports.
    pub enum UnderflowReports {
        All = "all",
        Long = "long",
        None = "none",
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Habits {
    /// The driver cannot keep two of its radios apart.
    pub one_per_process: Option<bool>,
    pub reports_overflows: Option<bool>,
    pub reports_underflows: Option<UnderflowReports>,
    /// The driver takes a whole transfer or fails, and may then return a count all the same.
    pub whole_transfers: Option<bool>,
}

impl Habits {
    pub fn read(root: &mut Section, rx: &mut Section, tx: &mut Section) -> Result<Self> {
        Ok(Self {
            one_per_process: optional_flag(root, "one_per_process")?,
            reports_overflows: optional_flag(rx, "reports_overflows")?,
            reports_underflows: tx.optional_choice("reports_underflows")?,
            whole_transfers: optional_flag(tx, "whole_transfers")?,
        })
    }

    pub fn or(self, others: Self) -> Self {
        Self {
            one_per_process: self.one_per_process.or(others.one_per_process),
            reports_overflows: self.reports_overflows.or(others.reports_overflows),
            reports_underflows: self.reports_underflows.or(others.reports_underflows),
            whole_transfers: self.whole_transfers.or(others.whole_transfers),
        }
    }
}

fn optional_flag(section: &mut Section, key: &str) -> Result<Option<bool>> {
    let is_given = section.keys().iter().any(|given| given == key);
    let flag = section.flag(key, false)?;
    Ok(is_given.then_some(flag))
}
