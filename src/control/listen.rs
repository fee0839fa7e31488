//! A base station at work beside a running receiver: `rx --listen`.

use super::base::{Base, Ear, TerminalState};
use super::plan::Plan;
use super::socket::{Endpoint, Socket, random_seed};
use crate::stream::{Chunk, SampleSource};
use crate::waveform::{Frame, Input};
use crate::{Error, Result};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

/// While no samples come, calls are answered this often.
const IDLE_POLL: Duration = Duration::from_millis(10);

struct Station {
    base: Base,
    socket: Socket,
}

impl Station {
    fn exchange(&mut self) {
        for (from, envelope) in self.socket.receive() {
            self.base.hear(from, envelope);
        }
        self.base.take_outgoing().for_each(|(to, envelope)| self.socket.send(to, &envelope));
    }
}

/// The port stays open until the last clone is dropped.
#[derive(Clone)]
pub struct Listener {
    plan: Plan,
    station: Arc<Mutex<Station>>,
}

impl Listener {
    /// Unless it `keeps_files`, a terminal that has one is refused.
    pub fn open(endpoint: Endpoint, plan: &Plan, keeps_files: bool) -> Result<Self> {
        let base = Base::new(plan, keeps_files, random_seed()?);
        let station = Arc::new(Mutex::new(Station { base, socket: endpoint.listen()? }));
        let weak = Arc::downgrade(&station);
        let thread = std::thread::Builder::new().name("control".into()).spawn(move || answer_calls(&weak));
        thread.map_err(|cause| Error::Run(format!("cannot start the thread \"control\": {cause}")))?;
        Ok(Self { plan: plan.clone(), station })
    }

    fn station(&self) -> MutexGuard<'_, Station> {
        self.station.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn address(&self) -> SocketAddr {
        self.station().socket.address
    }

    /// `source`, with the base station listening in. `input` is as the receiver takes it.
    pub fn over(&self, source: Box<dyn SampleSource>, input: Input) -> Box<dyn SampleSource> {
        Box::new(Overheard { source, ear: Ear::new(&self.plan, input), listener: self.clone() })
    }

    /// Measures a frame and acknowledges its packets, which must have been written.
    pub fn take_frame(&self, frame: &Frame) {
        self.station().base.take_frame(frame);
    }

    pub fn states(&self) -> Vec<TerminalState> {
        self.station().base.states()
    }

    /// Gives the last receipts, and tells every terminal to be silent.
    pub fn dismiss(&self) {
        let mut station = self.station();
        station.exchange();
        station.base.close();
        station.exchange();
    }
}

fn answer_calls(station: &Weak<Mutex<Station>>) {
    while let Some(station) = station.upgrade() {
        station.lock().unwrap_or_else(PoisonError::into_inner).exchange();
        drop(station);
        std::thread::sleep(IDLE_POLL);
    }
}

/// Messages move with the samples, in the same thread, so the loop keeps step at any speed.
struct Overheard {
    source: Box<dyn SampleSource>,
    ear: Ear,
    listener: Listener,
}

impl SampleSource for Overheard {
    fn sample_rate(&self) -> f64 {
        self.source.sample_rate()
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        let goes_on = self.source.read(chunk)?;
        if goes_on {
            let attention = self.listener.station().base.attention();
            let heard = self.ear.listen(chunk, attention);
            let mut station = self.listener.station();
            station.base.take_heard(&heard);
            station.exchange();
        }
        Ok(goes_on)
    }

    fn close(&mut self) -> Result<()> {
        self.source.close()
    }
}
