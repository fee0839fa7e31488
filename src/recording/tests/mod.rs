//! Tests through [`Reader`], [`Writer`] and [`Annotator`], and what they share.

mod annotate;
mod archive;
mod formats;
mod fuzz;
mod habits;
mod pipes;
mod raw;
mod sigmf;
mod wav;
mod writing;

use super::*;
use crate::stream::{Chunk, Gap, SampleSink, SampleSource};
use num_complex::Complex32;
use serde_json::{Value, json};
use std::fs;
use std::path::{Path, PathBuf};

/// Samples on the 8-bit grid, which every format holds exactly. I and Q differ.
fn ramp(count: usize) -> Vec<Complex32> {
    let sample = |n: usize| Complex32::new((n * 37 % 256) as f32 - 128.0, 127.0 - (n * 11 % 256) as f32);
    (0..count).map(|n| sample(n) / 128.0).collect()
}

fn cs16(samples: &[Complex32]) -> Vec<u8> {
    samples.iter().flat_map(|z| [z.re, z.im]).flat_map(|x| ((x * 32768.0) as i16).to_le_bytes()).collect()
}

fn format(name: &str) -> Option<Format> {
    Some(name.parse().unwrap())
}

fn no_flags() -> ReadOptions {
    ReadOptions { fallback_sample_rate: 1e7, ..Default::default() }
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/recordings").join(name)
}

fn lost(samples: u64) -> Gap {
    Gap { lost_samples: Some(samples) }
}

const UNKNOWN_GAP: Gap = Gap { lost_samples: None };

struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn put(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), bytes).unwrap();
        self.path(name)
    }

    /// Writes `a.sigmf-data` and `a.sigmf-meta`, and returns the latter.
    fn put_pair(&self, metadata: &Value, data: &[u8]) -> PathBuf {
        self.put("a.sigmf-data", data);
        self.put("a.sigmf-meta", metadata.to_string())
    }

    fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }
}

/// Metadata for `cs16` samples, with further global keys.
fn metadata(global: Value, captures: Value) -> Value {
    let mut all = json!({ "core:datatype": "ci16_le", "core:version": "1.2.5" });
    all.as_object_mut().unwrap().extend(global.as_object().unwrap().clone());
    json!({ "global": all, "captures": captures, "annotations": [] })
}

#[derive(Debug)]
struct Replay {
    info: Info,
    samples: Vec<Complex32>,
    /// Each gap and the index of the sample behind it.
    gaps: Vec<(usize, Gap)>,
}

fn drain(mut reader: Reader) -> crate::Result<Replay> {
    let (mut samples, mut gaps) = (Vec::new(), Vec::new());
    let mut chunk = Chunk { gap: Some(UNKNOWN_GAP), samples: ramp(3), ..Chunk::default() };
    while reader.read(&mut chunk)? {
        gaps.extend(chunk.gap.map(|gap| (samples.len(), gap)));
        samples.extend(&chunk.samples);
    }
    assert!(chunk.samples.is_empty() && chunk.gap.is_none());
    let info = reader.info().clone();
    assert!(info.total_samples.is_none_or(|total| total == samples.len() as u64));
    Ok(Replay { info, samples, gaps })
}

fn replay_with(path: &Path, options: &ReadOptions) -> Replay {
    Reader::open(path, options).and_then(drain).unwrap()
}

fn replay(path: &Path) -> Replay {
    replay_with(path, &no_flags())
}

#[track_caller]
fn assert_refused<T>(outcome: crate::Result<T>, words: &str) {
    let Err(error) = outcome else { panic!("not refused: {words}") };
    let line = error.to_string();
    assert!(line.contains(words) && !line.contains('\n'), "{line:?} lacks {words:?}");
}

#[track_caller]
fn assert_unreadable(path: &Path, words: &str) {
    assert_refused(Reader::open(path, &no_flags()), words);
}

#[track_caller]
fn assert_damaged(replay: &Replay, words: &str) {
    assert!(replay.info.damage.as_ref().is_some_and(|line| line.contains(words)), "{:?}", replay.info);
}
