//! The result of a benchmark through a radio, as text or as JSON.

use super::Latencies;
use super::json::rounded;
use crate::settings::{counted, with_si_prefix};
use serde_json::{Value, json};
use std::fmt;

/// The part of the run in which nothing should be lost.
#[derive(Default)]
pub struct Steady {
    pub seconds: f64,
    pub gaps: u64,
    /// These two are absent where the driver cannot tell.
    pub lost_samples: Option<u64>,
    pub underflows: Option<u64>,
    pub packets_sent: u64,
    pub packets_ok: u64,
    pub latencies: Option<Latencies>,
    /// At the end of each tenth of the run.
    pub peak_memory_mb: Vec<f64>,
}

pub struct Recovery {
    pub lost_samples: u64,
    /// From the end of the gap to the first frame with every packet intact, in frames.
    pub wait_frames: Option<f64>,
}

impl Recovery {
    /// Frames follow each other without pause, so the first whole one starts within a frame.
    fn next_frame_decoded(&self) -> bool {
        self.wait_frames.is_some_and(|frames| frames <= 1.0)
    }
}

pub struct RadioBenchmark {
    pub flowgraph: String,
    pub sample_rate: f64,
    pub steady: Steady,
    pub recovery: Option<Recovery>,
}

impl RadioBenchmark {
    pub fn to_json(&self) -> Value {
        let steady = &self.steady;
        json!({
            "type": "radio_bench",
            "flowgraph": self.flowgraph,
            "sample_rate": self.sample_rate,
            "seconds": rounded(steady.seconds),
            "gaps": steady.gaps,
            "lost_samples": steady.lost_samples,
            "underflows": steady.underflows,
            "packets_sent": steady.packets_sent,
            "packets_ok": steady.packets_ok,
            "latency_ms": steady.latencies.map(Latencies::to_json),
            "peak_memory_mb": steady.peak_memory_mb.iter().copied().map(rounded).collect::<Vec<_>>(),
            "overload": self.recovery.as_ref().map(|recovery| json!({
                "lost_samples": recovery.lost_samples,
                "wait_frames": recovery.wait_frames.map(rounded),
                "next_frame_decoded": recovery.next_frame_decoded(),
            })),
        })
    }
}

impl fmt::Display for RadioBenchmark {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Steady { seconds, gaps, lost_samples, underflows, packets_sent, packets_ok, .. } = &self.steady;
        let rate = with_si_prefix(self.sample_rate, "S/s");
        writeln!(formatter, "{} at {rate} for {seconds:.1} s", self.flowgraph)?;
        writeln!(formatter, "{packets_ok} of {packets_sent} packets intact")?;
        let lost = lost_samples.map_or("lost samples unknown".into(), |count| counted(count, "sample"));
        let underflows = underflows
            .map_or("transmit underflows unknown".into(), |count| counted(count, "transmit underflow"));
        writeln!(formatter, "{} ({lost}), {underflows}", counted(gaps, "gap"))?;
        if let Some(latencies) = self.steady.latencies {
            writeln!(formatter, "from a frame's last sample to its packets: {latencies}")?;
        }
        let memory: Vec<_> =
            self.steady.peak_memory_mb.iter().map(|megabytes| format!("{megabytes:.1}")).collect();
        if !memory.is_empty() {
            writeln!(formatter, "peak memory after each tenth, MB: {}", memory.join(" "))?;
        }
        let Some(recovery) = &self.recovery else { return write!(formatter, "no overload was tried") };
        write!(formatter, "after an overload that cost {} samples, ", recovery.lost_samples)?;
        match recovery.wait_frames {
            Some(_) if recovery.next_frame_decoded() => write!(formatter, "the next whole frame decoded"),
            Some(frames) => write!(formatter, "{} whole frames were lost", frames.floor()),
            None => write!(formatter, "no frame decoded"),
        }
    }
}
