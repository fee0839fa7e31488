//! Adding annotations to a recording that may be someone else's.
//!
//! The new list is spliced into the old text, so every other key, value and annotation keeps its
//! very spelling.

use super::metadata::Metadata;
use super::object::Object;
use super::{MAX_METADATA_BYTES, Pair, TUTTI, habits};
use crate::files::Replacement;
use crate::recording::Parsed;
use crate::recording::bytes::describe;
use crate::{Error, Result};
use serde_json::json;
use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::Path;

/// More than the keys, numbers and punctuation of one of our annotations take.
const ENTRY_OVERHEAD_BYTES: usize = 160;

/// A stretch of a recording and what was found there.
#[derive(Clone, Debug, PartialEq)]
pub struct Annotation {
    /// Counts samples as the reader delivered them.
    pub sample_start: u64,
    pub sample_count: u64,
    pub label: String,
    pub comment: String,
}

/// Collects annotations, and writes them all when it is closed.
pub struct Annotator {
    pair: Pair,
    added: Vec<Annotation>,
    /// How much the metadata may grow before we could not read it again.
    room_bytes: usize,
    left_out: u64,
}

impl Annotator {
    /// Checks that `path` is a SigMF pair whose metadata we can replace.
    pub fn open(path: &Path) -> Result<Self> {
        let pair = Pair::named_by(path).ok_or_else(|| {
            Error::file(path, "--annotate needs a .sigmf-meta file; --record makes one from any input")
        })?;
        let text = pair.read_metadata()?;
        let merged = merge(&text, &[]).map_err(|problem| Error::file(&pair.meta, problem))?;
        let writable = pair.meta.metadata().and_then(|status| match status.permissions().readonly() {
            true => Err(io::Error::other("it is read-only")),
            false => Replacement::begin(&pair.meta),
        });
        writable.map_err(|cause| cannot_write(&pair.meta, &cause))?;
        let room_bytes = (MAX_METADATA_BYTES as usize).saturating_sub(merged.len());
        Ok(Self { pair, added: Vec::new(), room_bytes, left_out: 0 })
    }

    /// Adds an annotation, in any order.
    pub fn add(&mut self, annotation: Annotation) {
        let text_bytes = json!([annotation.label, annotation.comment]).to_string().len();
        match self.room_bytes.checked_sub(ENTRY_OVERHEAD_BYTES + text_bytes) {
            Some(room_bytes) => {
                self.room_bytes = room_bytes;
                self.added.push(annotation);
            }
            None => self.left_out += 1,
        }
    }

    /// Replaces the metadata in one step. It is read afresh, to keep edits made during the run.
    pub fn close(&mut self) -> Result<()> {
        let meta = &self.pair.meta;
        if let left_out @ 1.. = std::mem::take(&mut self.left_out) {
            let limit_mib = MAX_METADATA_BYTES >> 20;
            tracing::warn!("{}: {left_out} annotations do not fit in {limit_mib} MiB", meta.display());
        }
        let added = std::mem::take(&mut self.added);
        if added.is_empty() {
            return Ok(());
        }
        let merged =
            merge(&self.pair.read_metadata()?, &added).map_err(|problem| Error::file(meta, problem))?;
        let replace = || {
            let mut draft = Replacement::begin(meta)?;
            draft.contents.write_all(merged.as_bytes())?;
            draft.sync()?;
            draft.commit()
        };
        replace().map_err(|cause| cannot_write(meta, &cause))
    }
}

fn cannot_write(meta: &Path, cause: &io::Error) -> Error {
    Error::file(meta, format!("--annotate cannot rewrite it: {}", describe(cause)))
}

/// The metadata `text` with those of `added` that it does not hold yet.
pub fn merge(text: &str, added: &[Annotation]) -> Parsed<String> {
    if matches!(habits::mend(text), Cow::Owned(_)) {
        return Err("is not standard SigMF, which --annotate needs; --record makes a standard copy".into());
    }
    let first_index = Metadata::parse(text)?.first_index;
    let root = Object::parse(text)?;
    let mut entries = Vec::new();
    let mut ours = BTreeSet::new();
    for raw in root.list("annotations")? {
        let fields = Object::parse(raw.get())?;
        let start = fields.count("core:sample_start")?.ok_or("an annotation has no core:sample_start")?;
        if fields.is_ours() {
            ours.insert((fields.text("core:label")?.unwrap_or_default(), start));
        }
        entries.push((start, Cow::Borrowed(raw.get())));
    }
    for Annotation { sample_start, sample_count, label, comment } in added {
        let start = sample_start.saturating_add(first_index);
        // Another receiver places the same frame a few samples away; the next frame is a whole length away.
        let slack = sample_count / 4;
        let nearby =
            (label.clone(), start.saturating_sub(slack))..=(label.clone(), start.saturating_add(slack));
        if ours.range(nearby).next().is_none() {
            let entry = json!({
                "core:sample_start": start,
                "core:sample_count": sample_count,
                "core:label": label,
                "core:comment": comment,
                "core:generator": TUTTI,
            });
            entries.push((start, Cow::Owned(entry.to_string())));
        }
    }
    entries.sort_by_key(|&(start, _)| start);

    let (before, key, after) = match root.raw("annotations") {
        Some(old_list) => {
            // `old_list` is a slice of `text`, so its address tells its place.
            let at = old_list.as_ptr().addr() - text.as_ptr().addr();
            (&text[..at], "", &text[at + old_list.len()..])
        }
        None => {
            (text.trim_end().strip_suffix('}').unwrap_or(text).trim_end(), ",\n  \"annotations\": ", "\n}\n")
        }
    };
    let mut merged = format!("{before}{key}[");
    for (index, (_, entry)) in entries.iter().enumerate() {
        merged.extend([if index == 0 { "\n    " } else { ",\n    " }, entry]);
    }
    merged.extend(["\n  ]", after]);
    Ok(merged)
}
