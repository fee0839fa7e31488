//! Steered terminals, and the benchmark of their loop, as text and as JSON.

use super::bench::steering::{Fault, FirstTries, SteeringResult};
use super::json::rounded;
use super::{Table, or_dash};
use crate::Flowgraph;
use crate::control::{Network, Terminal, TerminalState};
use crate::settings::{counted, with_si_prefix};
use serde_json::{Value, json};
use std::fmt;

pub fn terminals_table(terminals: &[TerminalState]) -> Table {
    let headings = ["user", "state", "crystal ppm", "timing rms", "offset Hz rms", "gain dB", "sent again"];
    let mut table = Table::new(&headings, &[1]);
    for terminal in terminals {
        table.row([
            terminal.user.to_string(),
            terminal.state.to_owned(),
            or_dash(terminal.crystal_ppm, |ppm| format!("{ppm:+.2}")),
            or_dash(terminal.timing_rms_samples, |samples| format!("{samples:.3}")),
            or_dash(terminal.offset_rms_hz, |hz| format!("{hz:.0}")),
            format!("{:.1}", terminal.gain_db),
            format!("{} of {}", terminal.retransmissions, terminal.packets),
        ]);
    }
    table
}

/// What a terminal has sent, as text and as JSON.
pub fn terminal_sent(terminal: &Terminal, flowgraph: &Flowgraph) -> (String, Value) {
    let status = terminal.status();
    let user = terminal.user();
    let packets: Vec<u64> =
        (0..flowgraph.users()).map(|it| if Some(it) == user { status.packets } else { 0 }).collect();
    let missing = terminal.sends_file().then(|| terminal.missing());
    let hole = |&(start, end): &(u64, Option<u64>)| json!({"offset_bytes": start, "bytes": end.map(|end| end - start)});
    let text = format!(
        "user {}: {}, {}, in {:.1} s of signal{}",
        or_dash(user, |user| user.to_string()),
        counted(status.packets, "packet"),
        counted(status.retransmissions, "retransmission"),
        terminal.now() as f64 / flowgraph.sample_rate(),
        if terminal.is_done() { "; the base station has the whole file" } else { "" },
    );
    let json = json!({
        "type": "sent",
        "samples": terminal.now(),
        "sample_rate": flowgraph.sample_rate(),
        "packets": packets,
        "user": user,
        "retransmissions": status.retransmissions,
        "crystal_ppm": status.crystal_ppm.map(|ppm| rounded(ppm.into())),
        "missing": missing.map(|holes| holes.iter().map(hole).collect::<Vec<_>>()),
    });
    (text, json)
}

pub struct SteeringBenchmark<'a> {
    pub flowgraph: &'a Flowgraph,
    pub network: Network,
    pub result: SteeringResult,
}

/// A fault's name in JSON, and in words.
fn names(fault: Fault) -> (&'static str, &'static str) {
    match fault {
        Fault::Underflow => ("underflow", "an underflow"),
        Fault::Slip => ("slip", "an untold underflow"),
        Fault::Gap => ("gap", "a gap"),
        Fault::Handover => ("handover", "a finished terminal"),
        Fault::Kill => ("kill", "a killed terminal"),
        Fault::Restart => ("restart", "a restarted base station"),
    }
}

impl SteeringBenchmark<'_> {
    /// For each kind of fault that there was: how many, and the mean and the longest recovery.
    fn recoveries(&self) -> impl Iterator<Item = (Fault, usize, f64, f64)> {
        Fault::ALL.into_iter().filter_map(|fault| {
            let of_kind = self.result.recoveries.iter().filter(move |(kind, _)| *kind == fault);
            let seconds: Vec<f64> = of_kind.map(|&(_, seconds)| seconds).collect();
            let worst = seconds.iter().copied().reduce(f64::max)?;
            Some((fault, seconds.len(), seconds.iter().sum::<f64>() / seconds.len() as f64, worst))
        })
    }

    pub fn to_json(&self) -> Value {
        let result = &self.result;
        let tries = |it: FirstTries| json!({"sent": it.sent, "delivered": it.delivered});
        let recovery = |(fault, count, mean, worst)| json!({"fault": names(fault).0, "count": count, "mean_seconds": rounded(mean), "worst_seconds": rounded(worst)});
        json!({
            "type": "steering_bench",
            "flowgraph": self.flowgraph.name,
            "sample_rate": self.flowgraph.sample_rate(),
            "carrier_hz": result.carrier_hz,
            "control_delay_seconds": self.network.delay_seconds,
            "control_loss": self.network.loss,
            "seconds": result.seconds,
            "join_seconds": rounded(result.join_seconds),
            "first_tries_while_joining": tries(result.while_joining),
            "first_tries": tries(result.at_peace),
            "timing_rms_samples": result.residuals.timing_rms_samples(),
            "offset_rms_hz": result.residuals.offset_rms_hz(),
            "recoveries": self.recoveries().map(recovery).collect::<Vec<_>>(),
            "wrong_bytes": result.wrong_bytes,
            "files_whole": result.files_whole,
            "files_given_up": result.files_given_up,
            "files_false": result.files_false,
            "peak_memory_mb": result.peak_memory_mb.map(|mb| mb.map(rounded)),
        })
    }
}

impl fmt::Display for SteeringBenchmark<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flowgraph = self.flowgraph;
        let result = &self.result;
        let tries = |it: FirstTries| {
            let percent = 100.0 * it.delivered as f64 / it.sent.max(1) as f64;
            format!("{} of {} ({percent:.2} %)", it.delivered, it.sent)
        };
        let rate = with_si_prefix(flowgraph.sample_rate(), "S/s");
        let mut table =
            Table::new(&[&flowgraph.name, &format!("{:.1} s at {rate}", result.seconds)], &[0, 1]);
        let mut row = |name: &str, value: String| table.row([name.to_owned(), value]);
        row("carrier", with_si_prefix(result.carrier_hz, "Hz"));
        let Network { delay_seconds, loss } = self.network;
        row("control messages", format!("{:.0} ms late, {:.0} % lost", 1e3 * delay_seconds, 100.0 * loss));
        row(
            &format!("{} terminals joined", flowgraph.users()),
            format!("after {:.1} s", result.join_seconds),
        );
        row("first tries while others joined", tries(result.while_joining));
        row("first tries of all", tries(result.at_peace));
        row(
            "timing error",
            or_dash(result.residuals.timing_rms_samples(), |it| format!("{it:.3} sample rms")),
        );
        row("carrier error", or_dash(result.residuals.offset_rms_hz(), |hz| format!("{hz:.0} Hz rms")));
        for (fault, count, mean, worst) in self.recoveries() {
            let value = format!("{mean:.2} s; the worst of {count}: {worst:.2} s");
            row(&format!("back after {}", names(fault).1), value);
        }
        row("wrong bytes", result.wrong_bytes.to_string());
        let SteeringResult { files_whole, files_given_up, files_false, .. } = result;
        row(
            "files",
            format!("{files_whole} whole, {files_given_up} given up, {files_false} wrongly called whole"),
        );
        let [before, between, after] =
            result.peak_memory_mb.map(|mb| or_dash(mb, |mb| format!("{mb:.1} MB")));
        row(
            "peak memory",
            format!("{before} before the faults, {between} after one of each, {after} at the end"),
        );
        table.fmt(formatter)
    }
}
