//! From SigMF metadata to the places of the samples and the gaps between them.

use super::capture::{Capture, REPEATED_KEYS};
use super::object::Object;
use super::{LINK, TUTTI, habits};
use crate::recording::bytes::excerpt;
use crate::recording::layout::{Layout, MAX_CHANNELS, Retune, Segment};
use crate::recording::{Format, Parsed};
use crate::stream::Gap;
use serde_json::value::RawValue;
use std::ops::Range;

/// The parts of the metadata that reading needs.
pub struct Metadata {
    datatype: Option<String>,
    dataset: Option<String>,
    metadata_only: bool,
    sample_rate: Option<f64>,
    channels: u64,
    trailing_bytes: u64,
    /// Sorted, and never empty.
    captures: Vec<Capture>,
    /// What the metadata says and reading does not heed.
    warnings: Vec<String>,
    link: Option<String>,
    /// The index by which the metadata knows the file's first sample.
    pub first_index: u64,
    /// How many samples the captures and annotations imply.
    implied_samples: u64,
}

impl Metadata {
    pub fn parse(text: &str) -> Parsed<Self> {
        let text = habits::mend(text);
        let root = Object::parse(&text)?;
        let global = Object::parse(root.raw("global").ok_or("is not SigMF metadata: it has no \"global\"")?)?;
        let entries = root.list("captures")?;
        let first = Object::parse(entries.first().map_or("{}", |raw| raw.get()))?;
        let holder = |key| if global.raw(key).is_some() { &global } else { &first };
        let mut captures = Vec::new();
        let mut change = None;
        for raw in &entries {
            let fields = Object::parse(raw.get())?;
            let capture = Capture::parse(&fields)?;
            let changed = REPEATED_KEYS.into_iter().find(|key| differ(&fields, holder(key), key));
            change = change.or(changed.map(|key| (key, capture.start)));
            captures.push(capture);
        }
        let mut warnings = required_extensions(&global);
        warnings.extend(change.map(|(key, start)| {
            format!("{key} changes in the capture at sample {start}, but all samples are read alike; cut the file there")
        }));
        if !captures.is_sorted_by_key(|capture| capture.start) {
            return Err("its captures are not in the order of core:sample_start".into());
        }
        // Indices should include `core:offset`; where they lie below it, they evidently do not.
        let offset = global.count("core:offset")?.unwrap_or(0);
        let first_index = if captures.first().is_some_and(|first| first.start < offset) { 0 } else { offset };
        captures.iter_mut().for_each(|capture| capture.start -= first_index);
        if captures.is_empty() {
            captures.push(Capture::default());
        }
        if captures[0].frequency_hz.is_none() {
            captures[0].frequency_hz = global.number("core:frequency").unwrap_or_default();
        }
        let annotated = root
            .list("annotations")
            .unwrap_or_default()
            .iter()
            .filter_map(|raw| annotation_end(raw.get()))
            .max();
        let last_capture = captures.last().map_or(0, |last| last.start);
        Ok(Self {
            datatype: holder("core:datatype").text("core:datatype")?,
            dataset: global.text("core:dataset")?,
            metadata_only: global.get("core:metadata_only", "true or false")?.unwrap_or(false),
            // An unusable rate is refused later, and only if no flag takes its place.
            sample_rate: holder("core:sample_rate").number("core:sample_rate").unwrap_or(Some(f64::NAN)),
            channels: holder("core:num_channels").count("core:num_channels")?.unwrap_or(1),
            trailing_bytes: global.count("core:trailing_bytes")?.unwrap_or(0),
            captures,
            warnings,
            link: global.raw(LINK).map(str::to_owned),
            first_index,
            implied_samples: annotated.unwrap_or(0).saturating_sub(first_index).max(last_capture),
        })
    }

    /// The name of the file of samples, if it is not the conventional one.
    pub fn dataset(&self) -> Parsed<Option<&str>> {
        match self.dataset.as_deref() {
            _ if self.metadata_only => Err("has no samples: it is marked core:metadata_only".into()),
            Some(name) if matches!(name, "" | "." | "..") || name.contains(['/', '\\', ':', '\0']) => {
                Err(format!(
                    "core:dataset {:?} must be the bare name of a file in the same folder",
                    excerpt(name)
                ))
            }
            name => Ok(name),
        }
    }

    /// The layout of the dataset that fills `bytes` of some file.
    pub fn layout(&self, bytes: Range<u64>, asked: Option<Format>) -> Parsed<Layout> {
        let format = asked.map_or_else(|| self.format(), Ok)?;
        if !(1..=MAX_CHANNELS).contains(&self.channels) {
            return Err(format!("core:num_channels is {}, not 1 to {MAX_CHANNELS}", self.channels));
        }
        // Real channels that the user calls complex are I and Q in pairs, as a converted WAV file has them.
        let are_pairs = self.complex_twin().is_some() && self.channels.is_multiple_of(2);
        let channels = if are_pairs { self.channels / 2 } else { self.channels };
        let step_bytes = format.sample_bytes() as u64 * channels;
        let end = bytes.end.saturating_sub(self.trailing_bytes).max(bytes.start);
        let segments = self.segments(bytes.start..end, step_bytes);
        let present: u64 = segments.iter().map(|segment| segment.byte_count() / step_bytes).sum();
        let implied = self.implied_samples;
        self.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(Layout {
            container: "SigMF",
            format: Some(format),
            sample_rate: self.sample_rate,
            frequency_hz: self.captures[0].frequency_hz,
            channels: channels as usize,
            retunes: self.retunes(),
            link: self.link.clone(),
            segments,
            damage: (present < implied)
                .then(|| format!("is truncated: it has {present} samples, its metadata speaks of {implied}")),
        })
    }

    fn format(&self) -> Parsed<Format> {
        let name = self.datatype.as_deref().ok_or("has no core:datatype; give --format")?;
        name.parse().map_err(|_| match self.complex_twin() {
            Some(complex) if self.channels == 1 || self.channels.is_multiple_of(2) => format!(
                "holds real samples ({}), not IQ; if they are I and Q in turn, give --format {complex}",
                excerpt(name)
            ),
            Some(_) => format!("holds real samples ({}), not IQ", excerpt(name)),
            _ => format!("core:datatype {:?} is unknown; give --format", excerpt(name)),
        })
    }

    /// The complex format of a real datatype's numbers.
    fn complex_twin(&self) -> Option<Format> {
        format!("c{}", self.datatype.as_deref()?.strip_prefix('r')?).parse().ok()
    }

    fn retunes(&self) -> Vec<Retune> {
        let Some(first_hz) = self.captures[0].frequency_hz else { return Vec::new() };
        let retune = |capture: &Capture| {
            Some(Retune { sample: capture.start, shift_hz: capture.frequency_hz? - first_hz })
        };
        let mut all: Vec<_> = self.captures.iter().filter_map(retune).collect();
        all.dedup_by_key(|retune| retune.shift_hz);
        all.split_off(1)
    }

    fn segments(&self, bytes: Range<u64>, step_bytes: u64) -> Vec<Segment> {
        let mut position = bytes.start;
        let mut advance = |count: u64| {
            let from = position;
            position = position.saturating_add(count).min(bytes.end);
            from..position
        };
        let undescribed = advance(self.captures[0].start.saturating_mul(step_bytes));
        let mut segments = vec![Segment { bytes: undescribed, gap: None }];
        let mut frequency_hz = self.captures[0].frequency_hz;
        let mut index_lead = self.captures[0].index_lead.unwrap_or(0);
        for (index, capture) in self.captures.iter().enumerate() {
            let retuned = capture.frequency_hz.zip(frequency_hz).is_some_and(|(new, old)| new != old);
            let jump = capture.index_lead.map_or(0, |lead| lead - index_lead);
            let paused = capture.follows_a_pause(&self.captures[index.saturating_sub(1)], self.sample_rate);
            let gap = (retuned || paused || jump != 0)
                .then(|| Gap { lost_samples: u64::try_from(jump).ok().filter(|&lost| lost > 0) });
            frequency_hz = capture.frequency_hz.or(frequency_hz);
            index_lead += jump;
            advance(capture.header_bytes);
            let samples = self.captures.get(index + 1).map_or(u64::MAX, |next| next.start - capture.start);
            let bytes = advance(samples.saturating_mul(step_bytes));
            segments.push(Segment { bytes, gap: capture.marked_gap.or(gap) });
        }
        segments
    }
}

/// Annotations are only a witness to the length here, so a faulty one is passed over.
fn annotation_end(text: &str) -> Option<u64> {
    let fields = Object::parse(text).ok()?;
    // The last frame that we annotate may reach a few samples past the end.
    let count = if fields.is_ours() { None } else { fields.count("core:sample_count").ok()? };
    fields.count("core:sample_start").ok()??.checked_add(count.unwrap_or(0))
}

/// Whether a capture gives `key` another value than the whole recording has.
fn differ(capture: &Object, whole: &Object, key: &str) -> bool {
    match (capture.number(key), whole.number(key)) {
        (Ok(own), Ok(common)) => own.is_some() && own != common,
        _ => capture.raw(key).is_some_and(|own| Some(own) != whole.raw(key)),
    }
}

/// A warning of the first that tutti does not know.
fn required_extensions(global: &Object) -> Vec<String> {
    let required = |raw: &RawValue| {
        let fields = Object::parse(raw.get()).ok()?;
        let name = fields.text("name").ok()??;
        (fields.raw("optional") == Some("false") && name != TUTTI).then(|| {
            format!("the recording requires the SigMF extension {:?}, which tutti ignores", excerpt(&name))
        })
    };
    global.list("core:extensions").unwrap_or_default().into_iter().filter_map(required).take(1).collect()
}
