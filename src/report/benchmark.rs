//! A benchmark's result, as text or as JSON.

use super::json::rounded;
use super::{Table, Tally, UserTally};
use crate::blocks::Meters;
use crate::dsp::simd::level_name;
use crate::flowgraph::ReceiverDesign;
use crate::settings::{Choice, counted, with_si_prefix};
use serde_json::{Value, json};
use std::fmt;

/// From a frame's last sample to its packets.
#[derive(Clone, Copy)]
pub struct Latencies {
    pub median_ms: f64,
    pub p99_ms: f64,
    pub worst_ms: f64,
}

impl Latencies {
    pub fn of(mut seconds: Vec<f64>) -> Option<Self> {
        seconds.sort_by(f64::total_cmp);
        let last = seconds.len().checked_sub(1)?;
        let at = |share: f64| 1e3 * seconds[(share * last as f64).ceil() as usize];
        Some(Self { median_ms: at(0.5), p99_ms: at(0.99), worst_ms: at(1.0) })
    }

    pub fn to_json(self) -> Value {
        json!({"median": rounded(self.median_ms), "p99": rounded(self.p99_ms), "worst": rounded(self.worst_ms)})
    }
}

impl fmt::Display for Latencies {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { median_ms, p99_ms, worst_ms } = self;
        write!(formatter, "median {median_ms:.1} ms, 99th percentile {p99_ms:.1} ms, worst {worst_ms:.1} ms")
    }
}

/// The value of a `name: value` line in one of Linux's process files.
fn system_fact(file: &str, name: &str) -> Option<String> {
    let text = std::fs::read_to_string(file).ok()?;
    let (_, value) = text.lines().find(|line| line.starts_with(name))?.split_once(':')?;
    Some(value.trim().to_owned())
}

/// The most memory that this process has held, where the system tells.
pub fn peak_memory_mb() -> Option<f64> {
    let kib: f64 = system_fact("/proc/self/status", "VmHWM")?.trim_end_matches("kB").trim().parse().ok()?;
    Some(kib * 1.024e-3)
}

fn machine() -> String {
    let model =
        system_fact("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.to_owned());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!("{model}, {}, {}", counted(cores, "core"), level_name())
}

pub struct Benchmark<'a> {
    pub flowgraph: &'a str,
    pub receiver: &'a ReceiverDesign,
    pub workers: usize,
    pub sample_rate: f64,
    pub meters: &'a Meters,
    pub tally: &'a Tally,
    pub packets_sent: u64,
    pub seconds: f64,
    /// Of the whole process: runtime, source and checking included.
    pub cpu_seconds: f64,
    pub latencies: Option<Latencies>,
}

impl Benchmark<'_> {
    fn megasamples_per(&self, seconds: f64) -> f64 {
        self.meters.samples() as f64 / seconds / 1e6
    }

    fn total(&self, count: fn(&UserTally) -> u64) -> u64 {
        self.tally.users.iter().map(count).sum()
    }

    /// Each block's processor time, then the rest.
    fn stages(&self) -> impl Iterator<Item = (&'static str, f64)> {
        let in_blocks: f64 = self.meters.cpu_seconds().map(|(_, seconds)| seconds).sum();
        self.meters.cpu_seconds().chain([("runtime and checking", (self.cpu_seconds - in_blocks).max(0.0))])
    }

    pub fn to_json(&self) -> Value {
        let stages = self
            .stages()
            .map(|(stage, seconds)| json!({"name": role_of(stage), "stage": stage, "cpu_seconds": seconds}));
        json!({
            "type": "bench",
            "flowgraph": self.flowgraph,
            "receiver": self.receiver.name,
            "known": self.receiver.known.name(),
            "machine": machine(),
            "workers": self.workers,
            "samples": self.meters.samples(),
            "sample_rate": self.sample_rate,
            "seconds": self.seconds,
            "cpu_seconds": self.cpu_seconds,
            "msps": rounded(self.megasamples_per(self.seconds)),
            "msps_per_cpu_second": rounded(self.megasamples_per(self.cpu_seconds)),
            "packets_sent": self.packets_sent,
            "packets_ok": self.total(|user| user.frames_ok),
            "bits": self.total(|user| user.bits),
            "bit_errors": self.total(|user| user.bit_errors),
            "latency_ms": self.latencies.map(Latencies::to_json),
            "peak_memory_mb": peak_memory_mb().map(rounded),
            "stages": stages.collect::<Vec<_>>(),
        })
    }
}

impl fmt::Display for Benchmark<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new(&["stage", "share", "ns/sample"], &[0]);
        for (name, seconds) in self.stages() {
            let share = 100.0 * seconds / self.cpu_seconds;
            let each_ns = 1e3 / self.megasamples_per(seconds);
            table.row([name.to_owned(), format!("{share:.0} %"), format!("{each_ns:.1}")]);
        }
        let held = self.megasamples_per(self.seconds);
        let needed = with_si_prefix(self.sample_rate, "S/s");
        writeln!(
            formatter,
            "{}, receiver {}, on {}\n{table}",
            self.flowgraph,
            self.receiver.name,
            machine()
        )?;
        writeln!(formatter, "{:.1} MS/s per CPU second", self.megasamples_per(self.cpu_seconds))?;
        writeln!(
            formatter,
            "{held:.1} MS/s is the highest rate held, with {}; the flowgraph needs {needed}",
            counted(self.workers, "worker")
        )?;
        if let Some(latencies) = self.latencies {
            writeln!(formatter, "latency at {needed}: {latencies}")?;
        }
        let intact = self.total(|user| user.frames_ok);
        let errors = self.total(|user| user.bit_errors);
        write!(
            formatter,
            "{intact} of {} packets intact, {}",
            self.packets_sent,
            counted(errors, "bit error")
        )?;
        peak_memory_mb().map_or(Ok(()), |megabytes| write!(formatter, "; peak memory {megabytes:.0} MB"))
    }
}

/// What a stage does, in the words that programs know from the JSON field `name`. Any other block
/// goes by its own name.
fn role_of(stage: &str) -> &str {
    match stage {
        "prefix-removal" => "prefix removal",
        "fft" => "FFT",
        "sage" | "spkf" | "unscented-spkf" => "estimation",
        "mmse-estimation" | "full-mmse-estimation" | "least-squares-estimation" => "channel estimation",
        "resynthesis+fft+despreading" | "ese+despreading" => "detection",
        _ if stage.ends_with("+fft+soft-detection") || stage.ends_with("+fft+successive-detection") => {
            "detection"
        }
        "polyphase" | "polyphase+one-tap+tracking" => "analysis, one tap",
        "frequency-spreading+tracking" | "frequency-spreading-retry" => "frequency spreading",
        "cancellation+channel-tracking" => "cancellation",
        "nlms" => "NLMS",
        _ => stage,
    }
}
