//! What `rx` makes of the link that a recording states.

use super::input::Recording;
use crate::Flowgraph;
use crate::settings::Choice;

/// None if it states none, or one that no flowgraph file could: its samples may still be good.
pub fn link(recording: &Recording) -> Option<Flowgraph> {
    let link = Flowgraph::from_statement(recording.info.link.as_ref()?);
    let path = recording.path.display();
    link.inspect_err(|cause| tracing::warn!("{path}: the link's settings in it are ignored: {cause}")).ok()
}

/// For `auto`: the stated link, if it takes the overrides and a receiver can follow it untold.
pub fn candidate(link: &Flowgraph, overrides: &[String], receiver: &str) -> Option<Flowgraph> {
    let others: Vec<_> = overrides.iter().filter(|key| !key.trim().starts_with("channel")).collect();
    let usable = link.with(&others).and_then(|link| {
        link.frame_sync(link.design(receiver)?, None)?;
        Ok(link)
    });
    let link =
        usable.inspect_err(|cause| tracing::warn!("the recording's own link cannot be run: {cause}")).ok()?;
    let preset = crate::flowgraph::presets::text(&link.name).and_then(|_| Flowgraph::load(&link.name).ok());
    let flags = preset.map_or(String::new(), |preset| as_flags(&preset.overrides_towards(&link)));
    tracing::info!("the recording states its link: {}{flags}", link.name);
    Some(link)
}

pub fn warn_of_difference(given: &Flowgraph, stated: &Flowgraph) {
    if given.kind != stated.kind {
        let [ours, theirs] = [given, stated].map(|flowgraph| flowgraph.kind.name());
        return tracing::warn!(
            "the recording was made with waveform={theirs}, not {ours}; `tutti rx auto` takes its settings"
        );
    }
    let flags = as_flags(&given.overrides_towards(stated));
    if !flags.is_empty() {
        tracing::warn!("the recording was made with other settings; give{flags}, or run `tutti rx auto`");
    }
}

fn as_flags(overrides: &[String]) -> String {
    overrides.iter().map(|assignment| format!(" --set {assignment}")).collect()
}
