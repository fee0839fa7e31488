//! What the front end has taken out of the stream, so that stages can weigh it down.

use std::ops::Range;

/// A stretch of the stream from which interference was removed, and the signal with it.
#[derive(Clone, Debug, PartialEq)]
pub struct Hit {
    pub samples: Range<i64>,
    /// The frequencies that were filtered out, in cycles per sample. None for all: the samples
    /// are zero.
    pub band_cycles: Option<Range<f64>>,
}

/// The parts of a frame that the front end has removed, because interference had hit them.
///
/// Positions index [`Frame::samples`](crate::stage::Frame::samples), margin included. A cell that
/// has lost the share `L` holds `1 - L` times its signal, and leakage from its neighbours of
/// `L·(1 - L)` times their power.
#[derive(Clone, Debug, Default)]
pub struct Hits(Vec<Hit>);

impl Hits {
    /// Replaces these with the parts of `hits` that lie among the `len` samples from `first_sample` on.
    pub(crate) fn cut_from(&mut self, hits: &[Hit], first_sample: i64, len: usize) {
        let inside = |sample: i64| (sample - first_sample).clamp(0, len as i64);
        let cut =
            |hit: &Hit| Hit { samples: inside(hit.samples.start)..inside(hit.samples.end), ..hit.clone() };
        self.0.clear();
        self.0.extend(hits.iter().map(cut).filter(|hit| !hit.samples.is_empty()));
    }

    /// True on clean air.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The runs of samples that were set to zero.
    pub fn blanked(&self) -> impl Iterator<Item = Range<usize>> {
        self.0.iter().filter(|hit| hit.band_cycles.is_none()).map(Hit::positions)
    }

    /// The runs of samples from which a band was filtered out, with that band in cycles per sample.
    pub fn filtered(&self) -> impl Iterator<Item = (Range<usize>, Range<f64>)> {
        self.0.iter().filter_map(|hit| Some((hit.positions(), hit.band_cycles.clone()?)))
    }

    /// The share of `window` that was set to zero.
    pub fn blanked_share(&self, window: Range<usize>) -> f32 {
        self.blanked().map(|run| share_of(&window, &run)).sum::<f32>().min(1.0)
    }

    /// Writes the share that each subcarrier has lost within `window`, from `first_cycles` per
    /// sample upwards in steps of `step_cycles`. Returns whether anything in the window was hit.
    pub fn losses(
        &self,
        window: Range<usize>,
        first_cycles: f64,
        step_cycles: f64,
        losses: &mut [f32],
    ) -> bool {
        let blanked_share = self.blanked_share(window.clone());
        losses.fill(blanked_share);
        let mut is_hit = blanked_share > 0.0;
        for (run, band_cycles) in self.filtered() {
            let share = share_of(&window, &run);
            if share == 0.0 {
                continue;
            }
            is_hit = true;
            for (index, loss) in losses.iter_mut().enumerate() {
                let above_edge =
                    (first_cycles + step_cycles * index as f64 - band_cycles.start).rem_euclid(1.0);
                if above_edge < band_cycles.end - band_cycles.start {
                    *loss = (*loss + share).min(1.0);
                }
            }
        }
        is_hit
    }
}

impl Hit {
    fn positions(&self) -> Range<usize> {
        self.samples.start as usize..self.samples.end as usize
    }
}

/// How much of `window` lies in `run`.
fn share_of(window: &Range<usize>, run: &Range<usize>) -> f32 {
    window.end.min(run.end).saturating_sub(window.start.max(run.start)) as f32 / window.len().max(1) as f32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_add_up_over_time_and_band() {
        let stream = [
            Hit { samples: 0..900, band_cycles: None },
            Hit { samples: 990..1010, band_cycles: None },
            Hit { samples: 1050..5000, band_cycles: Some(0.05..0.25) },
        ];
        let mut hits = Hits::default();
        hits.cut_from(&stream, 1000, 300);
        assert!(hits.blanked().eq(std::iter::once(0..10)));
        let mut losses = [0.0; 4];
        assert!(hits.losses(0..100, 0.0, 0.1, &mut losses));
        assert_eq!(losses, [0.1, 0.6, 0.6, 0.1]);
        assert!(!hits.losses(10..50, 0.0, 0.1, &mut losses));
        assert_eq!(losses, [0.0; 4]);
    }
}
