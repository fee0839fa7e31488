//! The metadata of a recording that is being written, valid on disk at every moment.

use super::{LINK, LOST_SAMPLES, Pair, TUTTI};
use crate::files::{self, Replacement};
use crate::recording::bytes::describe;
use crate::recording::layout::join_gaps;
use crate::recording::{Format, WriteOptions};
use crate::stream::Gap;
use crate::{Error, Result};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Keeps the metadata well inside what we read back.
const MAX_CAPTURES: usize = 250_000;
/// SigMF's bound on indices.
const MAX_INDEX: u64 = i64::MAX as u64;

/// The metadata so far, and whether the disk has it.
pub struct Journal {
    path: PathBuf,
    global: Value,
    frequency_hz: Option<f64>,
    /// Each capture's first sample and the gap before it.
    captures: Vec<(u64, Option<Gap>)>,
    /// From each of these samples on, how far the centre lies from the first.
    shifts_hz: BTreeMap<u64, f64>,
    saved_at: Instant,
    unsaved: bool,
}

impl Journal {
    /// Creates both files, or neither, and returns the one for the samples.
    pub fn create(path: &Path, format: Format, options: &WriteOptions) -> Result<(File, Self)> {
        let datatype = format
            .sigmf_datatype()
            .ok_or_else(|| Error::file(path, format!("SigMF cannot hold {format}; give --format cs32")))?;
        let Pair { meta, data } = Pair::around(path);
        files::check_free(&meta, options.overwrite)?;
        files::check_free(&data, options.overwrite)?;
        if files::is_stdout(&data) || files::is_stderr(&data) {
            return Err(Error::file(
                &data,
                "is also where this run prints, which would put text among the samples",
            ));
        }
        if files::is_stream(&meta) || files::is_stdout(&meta) || files::is_stderr(&meta) {
            return Err(Error::file(&meta, "is not a regular file of its own, as SigMF metadata must be"));
        }
        let mut global = json!({
            "core:datatype": datatype,
            "core:sample_rate": options.sample_rate,
            "core:version": "1.2.5",
            "core:recorder": concat!("tutti ", env!("CARGO_PKG_VERSION")),
        });
        if !options.description.is_empty() {
            global["core:description"] = json!(options.description);
        }
        if let Some(link) = &options.link {
            global[LINK] = link.clone();
        }
        let journal = Self {
            path: meta,
            global,
            frequency_hz: options.frequency_hz,
            captures: vec![(0, None)],
            shifts_hz: BTreeMap::new(),
            saved_at: Instant::now(),
            unsaved: false,
        };
        // The draft comes first, so that old samples are not dropped for metadata that cannot be written.
        let draft = journal.draft().map_err(|cause| journal.failed(&cause))?;
        let data_is_new = data.symlink_metadata().is_err();
        let file = files::create(&data, options.overwrite)?;
        if let Err(cause) = draft.commit() {
            if data_is_new {
                fs::remove_file(&data).ok();
            }
            return Err(journal.failed(&cause));
        }
        Ok((file, journal))
    }

    /// Starts a capture at `sample`, behind `gap`.
    pub fn mark_gap(&mut self, sample: u64, gap: Gap) {
        let count = self.captures.len();
        match self.captures.last_mut() {
            Some((start, earlier)) if *start == sample => *earlier = join_gaps(*earlier, Some(gap)),
            _ if count == MAX_CAPTURES => return,
            _ => {
                self.captures.push((sample, Some(gap)));
                if count + 1 == MAX_CAPTURES {
                    tracing::warn!("{}: gaps after these {count} will not be marked", self.path.display());
                }
            }
        }
        self.unsaved = true;
    }

    pub fn retune(&mut self, sample: u64, shift_hz: f64) {
        self.shifts_hz.insert(sample, shift_hz);
    }

    /// Saves at once while the captures are few, and ever more rarely as saving gets dearer, so
    /// that a radio that overflows is not slowed further.
    pub fn save_if_due(&mut self) -> Result<()> {
        let pause = Duration::from_millis(10) * (self.captures.len() / 16) as u32;
        if self.unsaved && self.saved_at.elapsed() >= pause { self.save() } else { Ok(()) }
    }

    /// Brings the file up to date.
    pub fn save(&mut self) -> Result<()> {
        if self.unsaved {
            self.draft().and_then(Replacement::commit).map_err(|cause| self.failed(&cause))?;
            (self.saved_at, self.unsaved) = (Instant::now(), false);
        }
        Ok(())
    }

    fn failed(&self, cause: &io::Error) -> Error {
        Error::file(&self.path, describe(cause))
    }

    fn draft(&self) -> io::Result<Replacement> {
        let mut global = self.global.clone();
        if global.get(LINK).is_some() || self.captures.iter().any(|(_, gap)| gap.is_some()) {
            let version = if global.get(LINK).is_some() { "1.1.0" } else { "1.0.0" };
            global["core:extensions"] = json!([{ "name": TUTTI, "version": version, "optional": true }]);
        }
        let mut draft = Replacement::begin(&self.path)?;
        let global = format!("{global:#}").replace('\n', "\n  ");
        write!(draft.contents, "{{\n  \"global\": {global},\n  \"captures\": [")?;
        let mut lost_so_far = 0u64;
        for (index, &(start, gap)) in self.captures.iter().enumerate() {
            let mut capture = json!({ "core:sample_start": start });
            if let Some(hz) = self.frequency_hz {
                let shift_hz =
                    self.shifts_hz.range(..=start).next_back().map_or(0.0, |(_, &shift_hz)| shift_hz);
                capture["core:frequency"] = json!(hz + shift_hz);
            }
            if let Some(Gap { lost_samples }) = gap {
                lost_so_far = lost_so_far.saturating_add(lost_samples.unwrap_or(0));
                capture["core:global_index"] = json!(start.saturating_add(lost_so_far).min(MAX_INDEX));
                capture[LOST_SAMPLES] = json!(lost_samples);
            }
            write!(draft.contents, "{}\n    {capture}", if index == 0 { "" } else { "," })?;
        }
        writeln!(draft.contents, "\n  ],\n  \"annotations\": []\n}}")?;
        Ok(draft)
    }
}
