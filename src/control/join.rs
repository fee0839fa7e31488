//! A terminal at work on a radio or a pipe: `tx --join`.

use super::message::Phase;
use super::socket::{Line, Socket};
use super::terminal::Terminal;
use crate::dsp::ZERO;
use crate::stream::SampleSink;
use crate::{Error, Result};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// What a Linux pipe holds of cf32. Messages are read before each block.
const BLOCK_SAMPLES: usize = 8192;
/// Before its first sample a terminal calls this often, so that a refusal comes at once.
const FIRST_KNOCKS: u32 = 25;
const KNOCK_INTERVAL: Duration = Duration::from_millis(20);
/// Into a reader that takes all at once, seconds of signal pass before a busy host can answer. So a
/// terminal that is out of patience waits this long by the wall clock too.
const LAST_CHANCE: Duration = Duration::from_secs(1);

/// Where a terminal's samples go. Only a radio has more to it than a sink.
pub trait Outlet: SampleSink {
    /// How much it holds unsent, if it has an analogue gain to lower.
    fn queue_seconds(&self) -> Option<f64> {
        None
    }

    /// How often it has run dry.
    fn underflows(&self) -> u64 {
        0
    }

    /// Lowers the analogue gain by at most `db` below its user's, and tells by how much.
    fn back_off(&mut self, _db: f64) -> Result<f64> {
        Ok(0.0)
    }
}

/// A terminal with its line to the base station.
pub struct Member {
    pub terminal: Terminal,
    socket: Socket,
    base: SocketAddr,
    phase: Option<Phase>,
}

impl Member {
    pub fn new(Line { socket, base }: Line, terminal: Terminal) -> Self {
        Self { terminal, socket, base, phase: None }
    }

    /// Sends until the file is written, `stop_requested` says so, or nothing has been gained for
    /// `patience_seconds` of signal. The test pattern waits for ever once it has been on the air.
    /// An error also says what is missing.
    pub fn run(
        &mut self,
        outlet: &mut dyn Outlet,
        patience_seconds: f64,
        stop_requested: &dyn Fn() -> bool,
    ) -> Result<()> {
        let sent = self.knock().and_then(|()| self.send(outlet, patience_seconds, stop_requested));
        // A reader that has gone may have been the base station, after its last receipts.
        let last_words = self.exchange();
        self.terminal.leave();
        self.send_messages();
        let closed = outlet.close();
        match (sent.and(last_words).and(closed), self.terminal.describe_missing()) {
            (Err(cause), Some(missing)) => Err(Error::Run(format!("{cause}; {missing}"))),
            (Err(_), None) if self.terminal.is_done() => Ok(()),
            (outcome, _) => outcome,
        }
    }

    fn knock(&mut self) -> Result<()> {
        for _ in 0..FIRST_KNOCKS {
            self.terminal.knock();
            self.send_messages();
            std::thread::sleep(KNOCK_INTERVAL);
            self.exchange()?;
            if self.terminal.phase().is_some() {
                break;
            }
        }
        Ok(())
    }

    fn send(
        &mut self,
        outlet: &mut dyn Outlet,
        patience_seconds: f64,
        stop_requested: &dyn Fn() -> bool,
    ) -> Result<()> {
        let (mut block, mut underflows) = (vec![ZERO; BLOCK_SAMPLES], 0);
        let mut stuck_since = None;
        loop {
            self.exchange()?;
            self.announce();
            if self.terminal.is_done() || stop_requested() {
                return outlet.write(&self.terminal.finish_frame());
            }
            let may_give_up = self.terminal.sends_file() || self.terminal.status().rangings == 0;
            match self.terminal.obstacle(patience_seconds).filter(|_| may_give_up) {
                Some(obstacle) if stuck_since.get_or_insert_with(Instant::now).elapsed() > LAST_CHANCE => {
                    return Err(Error::Run(format!("{}: {obstacle}", self.base)));
                }
                Some(_) => {}
                None => stuck_since = None,
            }
            if std::mem::replace(&mut underflows, outlet.underflows()) != underflows {
                self.terminal.slip();
            }
            self.terminal.adjust(|db| outlet.back_off(db))?;
            self.terminal.emit(&mut block)?;
            self.send_messages();
            outlet.write(&block)?;
        }
    }

    fn exchange(&mut self) -> Result<()> {
        self.socket.receive().into_iter().try_for_each(|(_, envelope)| self.terminal.hear(envelope))?;
        self.send_messages();
        Ok(())
    }

    fn send_messages(&mut self) {
        self.terminal.take_outgoing().for_each(|envelope| self.socket.send(self.base, &envelope));
    }

    fn announce(&mut self) {
        let phase = self.terminal.phase();
        let user = self.terminal.user().unwrap_or_default();
        match (std::mem::replace(&mut self.phase, phase), phase) {
            (None, Some(_)) => tracing::info!("joined {} as user {user}", self.base),
            (Some(_), None) => tracing::warn!("no word from the base station; silent until it answers"),
            (Some(Phase::Settling | Phase::Tracking), Some(Phase::Ranging)) => {
                tracing::warn!("out of step; ranging again");
            }
            (Some(before), Some(Phase::Tracking)) if before != Phase::Tracking => {
                let status = self.terminal.status();
                let ppm = status.crystal_ppm.unwrap_or_default();
                let gain_db = status.gain_db;
                tracing::info!("in step; the crystal is {ppm:+.2} ppm off, and the gain {gain_db:.1} dB");
            }
            _ => {}
        }
    }
}
