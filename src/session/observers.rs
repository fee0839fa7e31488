//! What follows a run frame by frame: the users' files, annotations, failed bursts and the live page.

use super::{Observer, Operator};
use crate::diagnosis::{Reading, Watch};
use crate::link::Header;
use crate::recording::{Annotation, Annotator};
use crate::report::web::{Feed, Server};
use crate::report::{FailedBursts, Summary};
use crate::settings::counted;
use crate::transfer::Delivery;
use crate::waveform::Frame;
use crate::{Reception, Result};

pub struct Transfers<'a> {
    pub delivery: Delivery,
    pub strict: bool,
    /// A hole is then no news until the end.
    pub retransmitted: bool,
    pub operator: &'a dyn Operator,
}

impl Transfers<'_> {
    fn tell(&mut self) -> Result<()> {
        self.delivery.take_notices().iter().try_for_each(|notice| self.operator.notice(notice))
    }

    fn judge(&self) {
        match (self.delivery.heard(), self.delivery.broken()) {
            (0, _) => tracing::error!("--strict: no packet came"),
            (_, 0) => return,
            (heard, broken) => {
                tracing::error!("--strict: {broken} of {} not whole", counted(heard, "transfer"))
            }
        }
        self.operator.mark_not_whole();
    }
}

impl Observer for Transfers<'_> {
    fn packet(&mut self, user: usize, header: Header, payload: &[u8]) -> Result<()> {
        self.delivery.add(user, header, payload)
    }

    fn frame(&mut self, _: &Frame) -> Result<()> {
        if !self.retransmitted {
            self.delivery.report_overdue();
        }
        self.tell()
    }

    fn pause(&mut self) -> Result<()> {
        if !self.retransmitted {
            self.delivery.report_holes();
        }
        self.tell()
    }

    fn close(&mut self) -> Result<()> {
        let closed = self.delivery.close().and(self.tell());
        if self.strict {
            self.judge();
        }
        closed
    }
}

/// One annotation for each intact packet.
pub struct Annotations {
    pub annotator: Annotator,
    pub reading: Reading,
    /// No annotation may reach past the recording's end.
    pub total_samples: u64,
}

impl Observer for Annotations {
    fn frame(&mut self, frame: &Frame) -> Result<()> {
        let Reading { flowgraph, input, .. } = &self.reading;
        for reception in Reception::all_in(frame, flowgraph.sample_rate(), input.sample_rate) {
            let Reception { user, seq: Some(seq), sample, snr_db, cfo_hz, payload, .. } = reception else {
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

pub struct Page<'a> {
    pub server: &'a Server,
    pub feed: Feed,
    pub watch: Watch,
}

impl Observer for Page<'_> {
    fn frame(&mut self, frame: &Frame) -> Result<()> {
        self.feed.add(frame);
        Ok(())
    }

    fn progress(&mut self, summary: &Summary, ended: bool) {
        self.server.publish(&self.feed.snapshot(summary, &self.watch.take_glimpse(), ended));
    }
}
