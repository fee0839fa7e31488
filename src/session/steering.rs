//! Runs under the control loop: a base station beside `rx`, a terminal in `tx`, and both in `loopback`.

use super::{Observer, Operator, Run};
use crate::control::{
    Board, Content, Endpoint, Line, Listener, Member, Outlet, Terminal, TerminalState, Wishes, random_seed,
};
use crate::radio::RadioSink;
use crate::recording::Writer;
use crate::waveform::Frame;
use crate::{Error, Flowgraph, Result, files};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

impl Run<'_> {
    /// Makes this run a base station. It comes last among the observers, so that it acknowledges a
    /// packet only once that has been written.
    pub fn serve(mut self, listener: Listener) -> Self {
        self.source.samples = listener.over(self.source.samples, self.examiner.reading().input);
        self.observers.push(Box::new(listener));
        self
    }
}

impl Observer for Listener {
    fn frame(&mut self, frame: &Frame) -> Result<()> {
        self.take_frame(frame);
        Ok(())
    }

    fn terminals(&self) -> Option<Vec<TerminalState>> {
        Some(self.states())
    }

    fn close(&mut self) -> Result<()> {
        self.dismiss();
        Ok(())
    }
}

impl Observer for Board {
    fn frame(&mut self, _: &Frame) -> Result<()> {
        Ok(())
    }

    fn terminals(&self) -> Option<Vec<TerminalState>> {
        Some(self.states())
    }
}

impl Outlet for Writer {}

impl Outlet for RadioSink {
    fn queue_seconds(&self) -> Option<f64> {
        Some(RadioSink::queue_seconds(self))
    }

    fn underflows(&self) -> u64 {
        self.counters().underflows.load(Relaxed)
    }

    fn back_off(&mut self, db: f64) -> Result<f64> {
        RadioSink::back_off(self, db)
    }
}

/// A terminal against which nothing speaks, and which has sent nothing yet.
pub struct Joining<'a> {
    flowgraph: &'a Flowgraph,
    user: Option<usize>,
    carrier_hz: f64,
    content: Content,
    line: Line,
}

impl<'a> Joining<'a> {
    /// Without a `file` it sends the test pattern.
    pub fn check(
        flowgraph: &'a Flowgraph,
        user: Option<usize>,
        file: Option<&Path>,
        carrier_hz: f64,
        base: Endpoint,
    ) -> Result<Self> {
        flowgraph.control_plan()?;
        if let Some(user) = user.filter(|&user| user >= flowgraph.users()) {
            return Err(Error::setting(
                "--user",
                format!("{user} is outside 0 to {}", flowgraph.users() - 1),
            ));
        }
        if carrier_hz < flowgraph.sample_rate() / 2.0 {
            return Err(Error::setting(
                "--freq",
                format!("{carrier_hz} Hz lies inside the signal; for 915 MHz write 915M"),
            ));
        }
        file.into_iter().filter(|path| !files::is_dash(path)).for_each(files::note_input);
        let payload_bytes = flowgraph.layout().codec.payload_bytes();
        let content =
            file.map_or(Ok(Content::pattern(payload_bytes)), |path| Content::open(path, payload_bytes))?;
        Ok(Self { flowgraph, user, carrier_hz, content, line: base.call()? })
    }

    /// Sends to `outlet`. Returns the terminal as it ended, and
    /// how: an error also says what is missing of its file.
    pub fn run(
        self,
        outlet: &mut dyn Outlet,
        patience_seconds: f64,
        operator: &dyn Operator,
    ) -> Result<(Terminal, Result<()>)> {
        let wishes = Wishes {
            user: self.user,
            carrier_hz: self.carrier_hz,
            queue_seconds: outlet.queue_seconds(),
            seed: random_seed()?,
        };
        let mut member =
            Member::new(self.line, Terminal::new(&self.flowgraph.control_plan()?, &wishes, self.content));
        let outcome = member.run(outlet, patience_seconds, &|| operator.stop_requested());
        if let Some(missing) = member.terminal.describe_missing().filter(|_| outcome.is_ok()) {
            tracing::error!("{missing}");
            operator.mark_cut_short();
        }
        Ok((member.terminal, outcome))
    }
}
