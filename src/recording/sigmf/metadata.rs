//! From SigMF metadata to the places of the samples and the gaps between them.

use super::object::Object;
use super::{LOST_SAMPLES, TUTTI};
use crate::recording::bytes::excerpt;
use crate::recording::layout::{Layout, MAX_CHANNELS, Segment};
use crate::recording::{Format, Parsed};
use crate::stream::Gap;
use serde_json::value::RawValue;
use std::ops::Range;

#[derive(Default)]
struct Capture {
    /// Counted from the first sample of the file.
    start: u64,
    header_bytes: u64,
    frequency_hz: Option<f64>,
    /// The samples that the radio made before this capture and that the file lacks.
    index_lead: Option<i128>,
    marked_gap: Option<Gap>,
}

impl Capture {
    fn parse(text: &str) -> Parsed<Self> {
        let fields = Object::parse(text)?;
        let start = fields.count("core:sample_start")?.unwrap_or(0);
        let lost_samples = fields.count(LOST_SAMPLES)?;
        Ok(Self {
            start,
            header_bytes: fields.count("core:header_bytes")?.unwrap_or(0),
            frequency_hz: fields.number("core:frequency")?,
            index_lead: fields.count("core:global_index")?.map(|index| i128::from(index) - i128::from(start)),
            marked_gap: fields.raw(LOST_SAMPLES).map(|_| Gap { lost_samples }),
        })
    }
}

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
    required_extensions: Vec<String>,
    /// The index by which the metadata knows the file's first sample.
    pub first_index: u64,
    /// How many samples the captures and annotations imply.
    implied_samples: u64,
}

impl Metadata {
    pub fn parse(text: &str) -> Parsed<Self> {
        let root = Object::parse(text)?;
        let global = Object::parse(root.raw("global").ok_or("is not SigMF metadata: it has no \"global\"")?)?;
        let mut captures =
            root.list("captures")?.iter().map(|raw| Capture::parse(raw.get())).collect::<Parsed<Vec<_>>>()?;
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
        let annotated = root.list("annotations")?.iter().filter_map(|raw| annotation_end(raw.get())).max();
        let last_capture = captures.last().map_or(0, |last| last.start);
        Ok(Self {
            datatype: global.text("core:datatype")?,
            dataset: global.text("core:dataset")?,
            metadata_only: global.get("core:metadata_only", "true or false")?.unwrap_or(false),
            // An unusable rate is refused later, and only if no flag takes its place.
            sample_rate: global.number("core:sample_rate").unwrap_or(Some(f64::NAN)),
            channels: global.count("core:num_channels")?.unwrap_or(1),
            trailing_bytes: global.count("core:trailing_bytes")?.unwrap_or(0),
            captures,
            required_extensions: required_extensions(&global),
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
        let step_bytes = format.sample_bytes() as u64 * self.channels;
        let end = bytes.end.saturating_sub(self.trailing_bytes).max(bytes.start);
        let segments = self.segments(bytes.start..end, step_bytes);
        let present: u64 = segments.iter().map(|segment| segment.byte_count() / step_bytes).sum();
        let implied = self.implied_samples;
        if let Some(name) = self.required_extensions.first() {
            tracing::warn!("the recording requires the SigMF extension {name:?}, which tutti ignores");
        }
        Ok(Layout {
            container: "SigMF",
            format: Some(format),
            sample_rate: self.sample_rate,
            frequency_hz: self.captures[0].frequency_hz,
            channels: self.channels as usize,
            segments,
            damage: (present < implied)
                .then(|| format!("is truncated: it has {present} samples, its metadata speaks of {implied}")),
        })
    }

    fn format(&self) -> Parsed<Format> {
        let name = self.datatype.as_deref().ok_or("has no core:datatype; give --format")?;
        name.parse().map_err(|_| {
            match name.strip_prefix('r').map(|rest| format!("c{rest}").parse::<Format>()) {
                Some(Ok(complex)) if self.channels == 1 => format!(
                    "holds real samples ({}), not IQ; if they are I and Q in turn, give --format {complex}",
                    excerpt(name)
                ),
                Some(Ok(_)) => format!("holds real samples ({}), not IQ", excerpt(name)),
                _ => format!("core:datatype {:?} is unknown; give --format", excerpt(name)),
            }
        })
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
            let gap = (retuned || jump != 0)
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

fn required_extensions(global: &Object) -> Vec<String> {
    let required = |raw: &RawValue| {
        let fields = Object::parse(raw.get()).ok()?;
        let name = fields.text("name").ok()??;
        (fields.raw("optional") == Some("false") && name != TUTTI).then(|| excerpt(&name))
    };
    global.list("core:extensions").unwrap_or_default().into_iter().filter_map(required).collect()
}
