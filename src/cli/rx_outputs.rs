//! The files that `rx` writes as frames arrive.

use super::console::Console;
use super::receive::Observer;
use crate::diagnosis::{Reading, Watch};
use crate::recording::{Annotation, Annotator};
use crate::report::{Delivery, FailedBursts, Missing, json};
use crate::waveform::Frame;
use crate::{Reception, Result};

pub struct UserFiles<'a> {
    pub delivery: Delivery,
    pub console: &'a Console,
}

impl UserFiles<'_> {
    /// Goes to stderr even with `--quiet`: a hole must never pass in silence.
    fn report(&self, missing: Missing) -> Result<()> {
        tracing::error!("{missing}");
        if self.console.json { self.console.print(json::missing(&missing).to_string()) } else { Ok(()) }
    }
}

impl Observer for UserFiles<'_> {
    fn frame(&mut self, frame: &Frame) -> Result<()> {
        self.delivery.write(frame)?.into_iter().try_for_each(|missing| self.report(missing))
    }

    fn close(&mut self) -> Result<()> {
        self.delivery.unfinished().try_for_each(|missing| self.report(missing))
    }
}

/// One annotation for each intact packet.
pub struct Annotations<'a> {
    pub annotator: Annotator,
    pub reading: &'a Reading,
    /// No annotation may reach past the recording's end.
    pub total_samples: u64,
}

impl Observer for Annotations<'_> {
    fn frame(&mut self, frame: &Frame) -> Result<()> {
        let Reading { flowgraph, input, .. } = self.reading;
        for reception in Reception::all_in(frame, flowgraph.sample_rate(), input.sample_rate) {
            let Reception { user, seq: Some(seq), sample, snr_db, cfo_hz, payload } = reception else {
                continue;
            };
            let snr = snr_db.map_or(String::new(), |db| format!(", SNR {db:.1} dB"));
            let cfo = cfo_hz.map_or(String::new(), |hz| format!(", CFO {hz:.0} Hz"));
            self.annotator.add(Annotation {
                sample_start: sample,
                sample_count: (self.reading.frame_source_samples().round() as u64)
                    .min(self.total_samples.saturating_sub(sample)),
                label: format!("user {user}"),
                comment: format!("packet {seq}, {} bytes{snr}{cfo}", payload.len()),
            });
        }
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        self.annotator.close()
    }
}

pub struct Failures {
    pub bursts: FailedBursts,
    pub watch: Watch,
}

impl Observer for Failures {
    fn frame(&mut self, frame: &Frame) -> Result<()> {
        self.bursts.add(frame)
    }

    fn close(&mut self) -> Result<()> {
        self.bursts.close(&self.watch)
    }
}
