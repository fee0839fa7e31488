//! Counters that blocks keep and any thread may read while they run.

use crate::stream::Chunk;
use crate::waveform::front_end::Findings;
use cpu_time::ThreadTime;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

/// The processor time that one block, or one stage over all its workers, has used.
#[derive(Clone, Default)]
pub struct Load(Arc<AtomicU64>);

impl Load {
    pub fn measure<R>(&self, work: impl FnOnce() -> R) -> R {
        let start = ThreadTime::now();
        let result = work();
        self.0.fetch_add(start.elapsed().as_nanos() as u64, Relaxed);
        result
    }
}

/// What the source has delivered.
#[derive(Default)]
pub struct Intake {
    samples: AtomicU64,
    gaps: AtomicU64,
    lost_samples: AtomicU64,
    hurried_samples: AtomicU64,
    findings: Mutex<Findings>,
}

impl Intake {
    /// Adds `chunk`, and returns how many samples came before it.
    pub(super) fn count(&self, chunk: &Chunk) -> u64 {
        let before = self.samples.fetch_add(chunk.samples.len() as u64, Relaxed);
        if let Some(gap) = chunk.gap {
            self.gaps.fetch_add(1, Relaxed);
            self.lost_samples.fetch_add(gap.lost_samples.unwrap_or(0), Relaxed);
        }
        if chunk.is_late && self.hurried_samples.fetch_add(chunk.samples.len() as u64, Relaxed) == 0 {
            tracing::warn!(
                "the receiver is falling behind the radio; it gives up retries and iterations while it is behind, and samples only if that is not enough"
            );
        }
        before
    }

    pub(super) fn note(&self, findings: Option<&Findings>) {
        if let Some(findings) = findings {
            self.findings.lock().unwrap_or_else(PoisonError::into_inner).clone_from(findings);
        }
    }
}

#[derive(Clone, Default)]
pub struct Meters {
    pub(super) intake: Arc<Intake>,
    loads: Vec<(&'static str, Load)>,
}

impl Meters {
    /// The load called `name`, added behind the others if it is new.
    pub fn load(&mut self, name: &'static str) -> Load {
        let index = self.loads.iter().position(|(known, _)| *known == name).unwrap_or_else(|| {
            self.loads.push((name, Load::default()));
            self.loads.len() - 1
        });
        self.loads[index].1.clone()
    }

    /// Samples read, at the source's rate.
    pub fn samples(&self) -> u64 {
        self.intake.samples.load(Relaxed)
    }

    /// Those that came while the receiver was behind a radio, and got less effort.
    pub fn hurried_samples(&self) -> u64 {
        self.intake.hurried_samples.load(Relaxed)
    }

    pub fn gaps(&self) -> u64 {
        self.intake.gaps.load(Relaxed)
    }

    /// In those gaps whose length is known.
    pub fn lost_samples(&self) -> u64 {
        self.intake.lost_samples.load(Relaxed)
    }

    /// The interference that the front end has found so far.
    pub fn findings(&self) -> Findings {
        self.intake.findings.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn source_cpu_seconds(&self) -> f64 {
        self.cpu_seconds().next().map_or(0.0, |(_, seconds)| seconds)
    }

    /// Each block's name and processor time, in the order of the stream; the source is first.
    pub fn cpu_seconds(&self) -> impl Iterator<Item = (&'static str, f64)> {
        self.loads.iter().map(|(name, load)| (*name, load.0.load(Relaxed) as f64 * 1e-9))
    }
}
