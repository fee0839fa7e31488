//! A dump, as one of a run's observers.

use crate::Result;
use crate::air::SentFrames;
use crate::diagnosis::Reading;
use crate::dump::{Dump, Request};
use crate::report::Summary;
use crate::session::{Observer, Run};
use crate::waveform::Frame;

impl Run<'_> {
    /// Starts the dump, if there is a `request`, which must have prepared the run's flowgraph. A
    /// simulation gives what it has `sent`.
    pub fn with_dump(mut self, request: Option<&Request>, sent: Option<SentFrames>) -> Result<Self> {
        if let Some(request) = request {
            let Reading { flowgraph, receiver, input, .. } = self.examiner.reading();
            let dump = Dump::create(request, flowgraph, receiver, input.sample_rate, sent)?;
            self.observers.push(Box::new(Dumping { dump, outcome: Ok(()) }));
        }
        Ok(self)
    }
}

struct Dumping {
    dump: Dump,
    /// Of the last commit, which is told with the next frame.
    outcome: Result<()>,
}

impl Observer for Dumping {
    fn frame(&mut self, frame: &Frame) -> Result<()> {
        std::mem::replace(&mut self.outcome, Ok(()))?;
        self.dump.add(frame)
    }

    fn progress(&mut self, _: &Summary, _: bool) {
        if self.outcome.is_ok() {
            self.outcome = self.dump.commit();
        }
    }

    fn close(&mut self) -> Result<()> {
        std::mem::replace(&mut self.outcome, Ok(())).and(self.dump.commit())
    }
}
