//! A link's settings as a recording states them, and how they differ from a flowgraph's.

use super::{Flowgraph, MAX_FILE_BYTES, presets};
use crate::air::Feed;
use crate::dsp::Complex32;
use crate::settings::{parse_number, parse_toml};
use crate::{Error, Result};
use serde::Deserialize;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use toml::{Table, Value};

/// What a receiver must know of a link. Nothing else is written to a recording, or taken from one.
const LINK_KEYS: [&str; 8] =
    ["version", "waveform", "sample_rate", "users", "max_offset_hz", "known", "link", "frame"];
/// Keys in which the two ends may differ.
const OWN_KEYS: [&str; 4] = ["version", "max_offset_hz", "known", "link.air_interface"];
/// Of a link that no preset was the start of.
const UNNAMED: &str = "recorded";

#[derive(Deserialize)]
struct Statement {
    preset: Option<String>,
    settings: Table,
}

impl Flowgraph {
    /// For a run that simulates no channel, and so must not be refused for a `[channel]` that the
    /// overrides have made unfit. The file's own channel, and overrides of it, are still checked.
    pub(crate) fn load_link(preset_or_path: &str, overrides: &[String]) -> Result<Self> {
        let is_set = |key: &str| overrides.iter().any(|assignment| assignment.trim().starts_with(key));
        match Self::load_with(preset_or_path, overrides) {
            Err(Error::Setting { key, .. }) if key.starts_with("channel.") && !is_set(&key) => {
                let others: Vec<_> =
                    overrides.iter().filter(|key| !key.trim().starts_with("channel")).collect();
                Self::load(preset_or_path)?.without_channel()?.with(&others)
            }
            loaded => loaded?.without_channel(),
        }
    }

    fn without_channel(self) -> Result<Self> {
        if self.table.contains_key("channel") { self.with(&["channel="]) } else { Ok(self) }
    }

    /// What a recording of this link says about it.
    pub(crate) fn statement(&self) -> serde_json::Value {
        let preset = presets::text(&self.name).map(|_| &self.name);
        json!({"preset": preset, "settings": link_keys(&self.table)})
    }

    /// The link of a [`Self::statement`], which passes the checks of a file. Its receivers are those of
    /// the preset that it started from, if they suit it.
    pub(crate) fn from_statement(text: &str) -> Result<Self> {
        if text.len() as u64 > MAX_FILE_BYTES {
            return Err(Error::Run(format!(
                "they are larger than the limit of {} KiB",
                MAX_FILE_BYTES >> 10
            )));
        }
        let Statement { preset, settings } =
            serde_json::from_str(text).map_err(|cause| Error::Run(cause.to_string()))?;
        let mut table = link_keys(&settings);
        let preset = preset.and_then(|name| Some((parse_toml(presets::text(&name)?).ok()?, name)));
        let Some((mut keys, name)) = preset.filter(|(keys, _)| keys.get("waveform") == table.get("waveform"))
        else {
            return Self::from_table(UNNAMED.to_owned(), table);
        };
        let bare = Self::from_table(name.clone(), table.clone())?;
        table.extend(keys.remove_entry("receivers"));
        Ok(Self::from_table(name, table).unwrap_or(bare))
    }

    /// The overrides that would make this flowgraph's signal that of `other`, which has its waveform.
    pub(crate) fn overrides_towards(&self, other: &Self) -> Vec<String> {
        let [ours, theirs] = [self, other].map(|flowgraph| dotted(&link_keys(&flowgraph.table)));
        let keys: BTreeSet<_> = ours.keys().chain(theirs.keys()).collect();
        let differing = keys
            .into_iter()
            .filter(|&key| !OWN_KEYS.contains(&key.as_str()) && ours.get(key) != theirs.get(key));
        let overrides: Vec<_> =
            differing.map(|key| format!("{key}={}", theirs.get(key).map_or("", String::as_str))).collect();
        // One may spell out a default that the other leaves out.
        if overrides.is_empty() || self.signature() == other.signature() { Vec::new() } else { overrides }
    }

    /// Equal for links that send the same.
    fn signature(&self) -> (f64, usize, Option<Vec<Complex32>>) {
        let feed = |user| if user + 1 == self.users() { Feed::Pattern } else { Feed::Silent };
        let mut air = self.unimpaired().air((0..self.users()).map(feed).collect(), Some(1), 0);
        let mut frame = Vec::new();
        (self.sample_rate(), self.users(), air.read_to_end(&mut frame).ok().map(|()| frame))
    }
}

fn link_keys(table: &Table) -> Table {
    table.clone().into_iter().filter(|(key, _)| LINK_KEYS.contains(&key.as_str())).collect()
}

/// Each value as `--set` takes it, with one spelling for each number.
fn dotted(table: &Table) -> BTreeMap<String, String> {
    let mut values = BTreeMap::new();
    for (key, value) in table {
        let text = match value {
            Value::Table(inner) => {
                values.extend(dotted(inner).into_iter().map(|(name, text)| (format!("{key}.{name}"), text)));
                continue;
            }
            Value::String(text) => text.trim().to_owned(),
            other => other.to_string(),
        };
        values.insert(
            key.clone(),
            parse_number(&text).map_or(text.to_lowercase(), |number| number.to_string()),
        );
    }
    values
}
