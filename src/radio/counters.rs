//! What a radio has lost, and how much of that can be known.

use super::continuity::Timestamps;
use super::habits::UnderflowReports;
use crate::settings::{Choice, counted};
use serde_json::{Value, json};
use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// What a receiving radio has lost so far.
#[derive(Debug, Default)]
pub struct RxCounters {
    /// Times that the driver reported lost or damaged samples.
    pub overflows: AtomicU64,
    /// Times that only the timestamps showed a loss.
    pub timestamp_jumps: AtomicU64,
    /// Times that the driver handed on old samples in place of new ones.
    pub stale_transfers: AtomicU64,
    /// Times that the receiver fell so far behind that the queue was full.
    pub drops: AtomicU64,
    /// Samples lost in all these ways, as far as their number is known.
    pub lost_samples: AtomicU64,
    pub(super) has_gap_of_unknown_size: AtomicBool,
    pub(super) reports_overflows: AtomicBool,
    pub(super) timestamps_move: AtomicBool,
    pub(super) timestamps_are_trusted: AtomicBool,
}

impl RxCounters {
    pub fn timestamps(&self) -> Timestamps {
        if self.timestamps_are_trusted.load(Relaxed) {
            Timestamps::Trusted
        } else if self.timestamps_move.load(Relaxed) {
            Timestamps::Untrusted
        } else {
            Timestamps::Absent
        }
    }

    /// Whether a loss in the driver would have been noticed.
    pub fn sees_losses(&self) -> bool {
        self.reports_overflows.load(Relaxed) || self.timestamps() == Timestamps::Trusted
    }

    /// `None` if some were lost uncounted, or may have been.
    pub fn total_lost_samples(&self) -> Option<u64> {
        let is_known = self.sees_losses() && !self.has_gap_of_unknown_size.load(Relaxed);
        is_known.then(|| self.lost_samples.load(Relaxed))
    }

    pub fn to_json(&self) -> Value {
        let if_seen = |count: &AtomicU64| self.sees_losses().then(|| count.load(Relaxed));
        json!({
            "overflows": if_seen(&self.overflows),
            "timestamp_jumps": if_seen(&self.timestamp_jumps),
            "drops": self.drops,
            "lost_samples": self.total_lost_samples(),
            "stale_transfers": self.stale_transfers,
            "timestamps": self.timestamps().name(),
        })
    }
}

impl fmt::Display for RxCounters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = |count: &AtomicU64, noun| counted(count.load(Relaxed), noun);
        if self.sees_losses() {
            write!(
                f,
                "{}, {}",
                count(&self.overflows, "overflow"),
                count(&self.timestamp_jumps, "timestamp jump")
            )?;
        } else {
            write!(f, "overflows unknown (the driver gives no sign of them)")?;
        }
        if self.stale_transfers.load(Relaxed) > 0 {
            write!(f, ", {}", count(&self.stale_transfers, "stale transfer"))?;
        }
        write!(f, ", {}", count(&self.drops, "drop"))?;
        match self.total_lost_samples() {
            Some(0) => Ok(()),
            Some(samples) => write!(f, "; {} lost", counted(samples, "sample")),
            None => write!(f, "; lost samples unknown"),
        }
    }
}

/// What has gone wrong in a transmitting radio so far.
#[derive(Debug, Default)]
pub struct TxCounters {
    /// Times that the radio said that it ran dry or lost a packet, which breaks the frame being sent.
    pub underflows: AtomicU64,
    /// Samples that had to be limited to full scale.
    pub clipped_samples: AtomicU64,
    pub(super) misses_short_underflows: AtomicBool,
    pub(super) misses_all_underflows: AtomicBool,
}

impl TxCounters {
    pub(super) fn new(reports: UnderflowReports) -> Self {
        Self {
            misses_short_underflows: (reports == UnderflowReports::Long).into(),
            misses_all_underflows: (reports == UnderflowReports::None).into(),
            ..Self::default()
        }
    }

    pub fn reports(&self) -> UnderflowReports {
        if self.misses_all_underflows.load(Relaxed) {
            UnderflowReports::None
        } else if self.misses_short_underflows.load(Relaxed) {
            UnderflowReports::Long
        } else {
            UnderflowReports::All
        }
    }

    /// `None` if the driver has told of none and may not be able to.
    pub fn known_underflows(&self) -> Option<u64> {
        Some(self.underflows.load(Relaxed))
            .filter(|&count| count > 0 || self.reports() != UnderflowReports::None)
    }

    pub fn to_json(&self) -> Value {
        json!({
            "underflows": self.known_underflows(),
            "clipped_samples": self.clipped_samples,
            "reports_underflows": self.reports().name(),
        })
    }
}

impl fmt::Display for TxCounters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.known_underflows(), self.reports()) {
            (None, _) => write!(f, "underflows unknown (the driver gives no sign of them)")?,
            (Some(count), UnderflowReports::All) => write!(f, "{}", counted(count, "underflow"))?,
            (Some(count), UnderflowReports::Long) => {
                write!(f, "{} (short ones are unknown)", counted(count, "long underflow"))?;
            }
            (Some(count), UnderflowReports::None) => write!(f, "at least {}", counted(count, "underflow"))?,
        }
        write!(f, ", {}", counted(self.clipped_samples.load(Relaxed), "clipped sample"))
    }
}
