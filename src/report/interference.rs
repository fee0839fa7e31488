//! What the front end's defences have found, as lines of text or as JSON.

use super::json::rounded;
use crate::settings::{counted, with_si_prefix};
use crate::waveform::front_end::Findings;
use serde_json::{Value, json};

pub fn to_json(findings: &Findings) -> Value {
    let tones = findings
        .tones
        .iter()
        .map(|tone| json!({"frequency_hz": tone.frequency_hz.round(), "level_db": rounded(tone.level_db)}));
    json!({
        "tones": tones.collect::<Vec<_>>(),
        "bursts": findings.blanked.count,
        "blanked_share": findings.share(findings.blanked),
        "hops": findings.filtered.count,
        "filtered_share": findings.share(findings.filtered),
        "gain_steps": findings.gain_steps,
        "gain_step_db": (findings.gain_steps > 0).then(|| rounded(findings.gain_step_db)),
    })
}

/// One for each thing that was found.
pub fn lines(findings: &Findings) -> Vec<String> {
    let mut lines = Vec::new();
    for tone in &findings.tones {
        let side = if tone.frequency_hz < 0.0 { "below" } else { "above" };
        let distance = with_si_prefix((tone.frequency_hz.abs() / 100.0).round() * 100.0, "Hz");
        lines.push(format!(
            "removed a tone {distance} {side} the centre, at {:+.1} dB against the rest",
            tone.level_db
        ));
    }
    for (episodes, action, noun) in [
        (findings.blanked, "blanked", "wideband burst"),
        (findings.filtered, "filtered out", "narrowband burst"),
    ] {
        if episodes.count > 0 {
            let percent = 100.0 * findings.share(episodes);
            let share = if percent < 0.01 { "under 0.01".to_owned() } else { format!("{percent:.2}") };
            lines.push(format!("{action} {}, in {share} % of the time", counted(episodes.count, noun)));
        }
    }
    if findings.gain_steps > 0 {
        let steps = counted(findings.gain_steps, "gain step");
        lines.push(format!("undid {steps} of about {:.1} dB", findings.gain_step_db));
    }
    lines
}
