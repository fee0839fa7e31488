//! Puts into words how a reading that decodes differs from the one that was given.

use super::bytes::Packing;
use super::{Cause, Finding, Reading, Supply};
use crate::recording::Origin;
use crate::settings::with_si_prefix;

/// One finding for each difference.
pub fn between(given: &Reading, found: &Reading, supply: Supply) -> Vec<Finding> {
    let mut findings = Vec::new();
    let name = &found.flowgraph.name;
    let receiver = &found.receiver;
    if *name != given.flowgraph.name {
        let evidence = format!("the signal decodes as the preset {name}");
        findings.push(Finding::new(Cause::Preset, evidence, format!("run tutti rx {name}")));
    }
    if let Some((was, is)) = given.format.zip(found.format).filter(|(was, is)| was != is) {
        let evidence = format!("the bytes decode as {is} samples, not {was}");
        findings.push(Finding::with_flags(Cause::Format, evidence, flag("--format", is)));
    }
    findings.extend(found.packing.map(packing));
    findings.extend(rate(&given.for_flowgraph(found.flowgraph.clone()), found));
    let keys: Vec<_> = found.keys.iter().filter(|key| !key.starts_with("sample_rate=")).collect();
    if !keys.is_empty() {
        let flags = keys.into_iter().flat_map(|key| flag("--set", key)).collect();
        findings.push(Finding::with_flags(
            Cause::Settings,
            "the transmitter's link is set up differently",
            flags,
        ));
    }
    match (given.input.swapped, found.input.swapped) {
        (false, true) => {
            let evidence = "the spectrum is mirrored: packets decode once I and Q are swapped";
            findings.push(Finding::with_flags(Cause::Mirrored, evidence, vec!["--swap-iq".into()]));
        }
        (true, false) => {
            findings.push(Finding::new(
                Cause::Mirrored,
                "packets decode with I and Q as they are",
                "leave out --swap-iq",
            ));
        }
        _ => {}
    }
    if found.input.offset_hz != given.input.offset_hz {
        findings.push(offset(given, found, supply));
    }
    if *receiver != given.receiver {
        let evidence = format!("the receiver {receiver} decodes packets that {} loses", given.receiver);
        findings.push(Finding::with_flags(Cause::Receiver, evidence, flag("--receiver", receiver)));
    }
    findings
}

fn flag(name: &str, value: impl ToString) -> Vec<String> {
    vec![name.to_owned(), value.to_string()]
}

fn packing(packing: Packing) -> Finding {
    let (evidence, flags) = match packing {
        Packing::OutOfStep { bytes } => (
            format!("the bytes are out of step: samples decode from byte {bytes} on"),
            flag("--skip-bytes", bytes),
        ),
        Packing::Interleaved { channel, channels } => (
            format!("the samples decode as {channels} channels, interleaved one by one"),
            [flag("--channels", channels), flag("--channel", channel)].concat(),
        ),
    };
    Finding::with_flags(Cause::Format, evidence, flags)
}

fn rate(given: &Reading, found: &Reading) -> Option<Finding> {
    let show = |rate| with_si_prefix(rate, "S/s");
    if let Some(key) = found.keys.iter().rfind(|key| key.starts_with("sample_rate=")) {
        let link = show(found.flowgraph.sample_rate());
        let source = show(found.input.sample_rate);
        let evidence = format!("the link runs at {link}, if the samples' --rate is truly {source}");
        // An assumed rate would follow the key.
        let pinned = flag("--rate", flag_number(found.input.sample_rate));
        let flags =
            [flag("--set", key), if given.rate_origin == Origin::Assumed { pinned } else { Vec::new() }]
                .concat();
        return Some(Finding::with_flags(Cause::Rate, evidence, flags));
    }
    let was = given.input.sample_rate;
    let is = found.input.sample_rate;
    let link = show(found.flowgraph.sample_rate() * was / is);
    let evidence = format!(
        "the samples decode at {}, not {}, unless the link's sample_rate is {link}",
        show(is),
        show(was)
    );
    (is != was).then(|| Finding::with_flags(Cause::Rate, evidence, flag("--rate", flag_number(is))))
}

fn offset(given: &Reading, found: &Reading, supply: Supply) -> Finding {
    let error_hz = found.input.offset_hz - given.input.offset_hz;
    let evidence = format!(
        "the signal lies {} {} where it was sought, and the receiver searches ±{}",
        with_si_prefix(error_hz.abs(), "Hz"),
        if error_hz > 0.0 { "above" } else { "below" },
        with_si_prefix(found.reach_hz(), "Hz"),
    );
    let flags = match supply {
        Supply::File | Supply::Pipe => flag("--offset", flag_number(found.input.offset_hz)),
        Supply::Radio { signal_hz } => flag("--freq", flag_number(signal_hz + error_hz)),
        Supply::RadioLoopback => {
            return Finding::new(
                Cause::Offset,
                evidence,
                "correct the radio with --ppm, or raise max_offset_hz",
            );
        }
        Supply::Simulation => return Finding::new(Cause::Offset, evidence, "raise max_offset_hz with --set"),
    };
    Finding::with_flags(Cause::Offset, evidence, flags)
}

/// As a user would type it: `2.5M`.
pub fn flag_number(value: f64) -> String {
    // Adding zero turns -0 into 0.
    with_si_prefix(value + 0.0, "").replace(' ', "")
}
