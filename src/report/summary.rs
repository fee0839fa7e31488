//! A run so far, or at its end, as a table or as JSON.

use super::interference;
use super::json::rounded;
use super::terminals::terminals_table;
use super::{Table, Tally, or_dash};
use crate::blocks::Meters;
use crate::control::TerminalState;
use crate::diagnosis::Diagnosis;
use crate::flowgraph::ReceiverDesign;
use crate::settings::{Choice, with_si_prefix};
use crate::waveform::{Input, Knowledge};
use serde_json::{Value, json};
use std::fmt;

pub struct Summary<'a> {
    pub flowgraph: &'a str,
    pub receiver: &'a ReceiverDesign,
    pub tally: &'a Tally,
    pub meters: &'a Meters,
    pub input: Input,
    /// By the clock on the wall.
    pub seconds: f64,
    /// Of the whole process, with its reading, writing and waking, but without a simulator.
    pub cpu_seconds: f64,
    /// None unless the run is a base station.
    pub terminals: Option<Vec<TerminalState>>,
    /// None while all is well.
    pub diagnosis: Option<&'a Diagnosis>,
}

impl Summary<'_> {
    fn signal_seconds(&self) -> f64 {
        self.meters.samples() as f64 / self.input.sample_rate
    }

    /// How many such streams one core could decode at once.
    fn realtime_factor(&self) -> Option<f64> {
        Some(self.signal_seconds() / self.cpu_seconds).filter(|factor| factor.is_normal())
    }

    pub fn to_json(&self) -> Value {
        let users = self.tally.users.iter().enumerate().map(|(user, tally)| {
            json!({
                "user": user,
                "frames_ok": tally.frames_ok,
                "frames_bad": tally.frames_bad,
                "frames_lost": tally.frames_lost(),
                "end_missing": tally.end_missing,
                "frames_sent": tally.frames_sent,
                "payload_bytes": tally.payload_bytes,
                "bits": tally.bits,
                "bit_errors": tally.bit_errors,
                "ber": tally.ber(),
                "snr_db": tally.snr_db().map(rounded),
                "cfo_hz": tally.cfo_hz().map(rounded),
            })
        });
        json!({
            "type": "summary",
            "flowgraph": self.flowgraph,
            "receiver": self.receiver.name,
            "known": self.receiver.known.name(),
            "samples": self.meters.samples(),
            "sample_rate": self.input.sample_rate,
            "offset_hz": self.input.offset_hz,
            "swap_iq": self.input.swapped,
            "seconds": self.seconds,
            "realtime_factor": self.realtime_factor().map(rounded),
            "gaps": self.meters.gaps(),
            "lost_samples": self.meters.lost_samples(),
            "hurried_samples": self.meters.hurried_samples(),
            "interference": interference::to_json(&self.meters.findings()),
            "detections": self.tally.detections,
            "users": users.collect::<Vec<_>>(),
            "terminals": self.terminals,
            "diagnosis": self.diagnosis.map(Diagnosis::to_json),
        })
    }
}

impl fmt::Display for Summary<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new(&["user", "packets", "bad CRC", "lost", "BER", "SNR dB", "CFO Hz"], &[]);
        for (user, tally) in self.tally.users.iter().enumerate() {
            table.row([
                user.to_string(),
                tally
                    .frames_sent
                    .map_or(tally.frames_ok.to_string(), |sent| format!("{}/{sent}", tally.frames_ok)),
                tally.frames_bad.to_string(),
                format!("{}{}", tally.frames_lost(), if tally.end_missing { "+" } else { "" }),
                or_dash(tally.ber(), |ber| if ber == 0.0 { "0".to_owned() } else { format!("{ber:.2e}") }),
                or_dash(tally.snr_db(), |db| format!("{db:.1}")),
                or_dash(tally.cfo_hz(), |hz| format!("{hz:.0}")),
            ]);
        }
        write!(formatter, "{}, receiver {}", self.flowgraph, self.receiver.name)?;
        if self.receiver.known != Knowledge::Nothing {
            write!(formatter, " (told {})", self.receiver.known.description())?;
        }
        let samples = self.meters.samples();
        let rate = with_si_prefix(self.input.sample_rate, "S/s");
        let seconds = self.signal_seconds();
        write!(
            formatter,
            "\n{table}\n{samples} samples ({seconds:.3} s at {rate}) in {:.2} s",
            self.seconds
        )?;
        if let Some(factor) = self.realtime_factor() {
            write!(
                formatter,
                "; real-time factor {factor:.2} per core ({})",
                crate::dsp::simd::level_name()
            )?;
        }
        if let (gaps @ 1.., lost) = (self.meters.gaps(), self.meters.lost_samples()) {
            let known = if lost > 0 {
                format!("with at least {lost} samples lost")
            } else {
                "of unknown length".into()
            };
            write!(formatter, "\ngaps in the stream: {gaps}, {known}")?;
        }
        if let hurried @ 1.. = self.meters.hurried_samples() {
            let share = 100.0 * hurried as f64 / samples as f64;
            write!(formatter, "\nbehind the radio for {share:.1} % of the samples, which got no retries")?;
        }
        for line in interference::lines(&self.meters.findings()) {
            write!(formatter, "\nfront end: {line}")?;
        }
        match self.terminals.as_deref() {
            Some([]) => write!(formatter, "\nno terminal has joined")?,
            Some(terminals) => write!(formatter, "\n\n{}", terminals_table(terminals))?,
            None => {}
        }
        self.diagnosis.map_or(Ok(()), |diagnosis| write!(formatter, "\n\n{diagnosis}"))
    }
}
