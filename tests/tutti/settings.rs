//! Every key of every waveform: it is in the manual, and the ends of its range are safe. The keys
//! and ranges are read from the program's own refusals, so a new key is covered at once.

use crate::support::Sandbox;
use tutti::Flowgraph;

/// Each preset with the tables that are tried on it.
const TABLES: [(&str, &[&str]); 4] = [
    ("ofdma", &["", "link.", "channel.", "frame.", "receivers.best."]),
    ("idma", &["", "frame.", "receivers.best."]),
    ("oqam", &["", "frame.", "receivers.best."]),
    ("ofcdm", &["", "frame.", "receivers.best."]),
];

fn refusal(preset: &str, assignment: String) -> String {
    Flowgraph::load_with(preset, &[assignment]).err().map_or(String::new(), |error| error.to_string())
}

/// Every preset and dotted key.
fn keys() -> Vec<(&'static str, String)> {
    let mut keys = Vec::new();
    for (preset, tables) in TABLES {
        for table in tables {
            let message = refusal(preset, format!("{table}nonsense=1"));
            let (_, names) = message.split_once("the keys here are ").unwrap_or_else(|| panic!("{message}"));
            keys.extend(names.split(", ").map(|name| (preset, format!("{table}{name}"))));
        }
    }
    keys
}

#[test]
fn the_manual_names_every_key() {
    let manual = concat!(
        include_str!("../../docs/flowgraphs.md"),
        include_str!("../../docs/channel.md"),
        include_str!("../../docs/interference.md")
    );
    for (preset, key) in keys() {
        let name = key.rsplit('.').next().unwrap();
        let forms = [format!("`{name}`"), format!("`{key}`"), format!("`[{name}")];
        assert!(forms.iter().any(|form| manual.contains(form)), "{key} of {preset}");
    }
}

#[test]
fn the_ends_of_every_range_run_or_are_refused() {
    let (sandbox, mut ranges) = (Sandbox::new(), 0);
    for (preset, key) in keys() {
        let message = refusal(preset, format!("{key}=-1e300"));
        let Some((least, most)) =
            message.split_once(" is outside ").and_then(|(_, range)| range.split_once(" to "))
        else {
            continue;
        };
        ranges += 1;
        for value in [least, most] {
            let output = sandbox
                .command(&format!("sweep {preset} --ebn0 12 --frames 1 --workers 1 --set {key}={value}"))
                .output()
                .unwrap();
            let stderr = String::from_utf8_lossy(&output.stderr);
            let refused = output.status.code() == Some(1)
                && stderr.starts_with("error: ")
                && stderr.lines().count() == 1;
            assert!(output.status.success() || refused, "{preset} with {key}={value}: {stderr}");
        }
    }
    assert!(ranges > 50);
}

#[test]
fn a_simulation_too_long_for_memory_is_refused() {
    let flowgraph = Flowgraph::load_with("ofdma", &["channel.gap_min_samples=1e12"]).unwrap();
    assert!(flowgraph.simulate(&["late"], 1).unwrap_err().to_string().contains("limit"));
}
