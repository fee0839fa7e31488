//! A simulation in which every terminal sends the test pattern, as a source of samples: `loopback --steer`.
//!
//! The loop keeps its own receiver, on the source's thread. That is what makes a run the same each
//! time, whatever the threads of the receiver behind it do.

use super::base::TerminalState;
use super::plan::Plan;
use super::simulation::Simulation;
use super::terminal::Content;
use crate::stream::{Chunk, SampleSource};
use crate::{Error, Result};
use std::sync::{Arc, Mutex, PoisonError};

/// For how long a terminal that gets no further goes on trying.
pub const PATIENCE_SECONDS: f64 = 10.0;

/// The terminals' states, readable while another thread owns the source.
#[derive(Clone, Default)]
pub struct Board(Arc<Mutex<Vec<TerminalState>>>);

impl Board {
    pub fn states(&self) -> Vec<TerminalState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

pub struct Rehearsal {
    plan: Plan,
    simulation: Simulation,
    users: Vec<usize>,
    /// How long to go on once all have joined; None for no end.
    seconds: Option<f64>,
    joined_seconds: Option<f64>,
    pub board: Board,
}

impl Rehearsal {
    /// Starts all `users` at once, and ends `frames` slots after the last has joined.
    pub fn new(plan: &Plan, mut simulation: Simulation, users: Vec<usize>, frames: Option<u64>) -> Self {
        for &user in &users {
            simulation.start(user, Content::pattern(plan.layout().codec.payload_bytes()));
        }
        let seconds = frames.map(|frames| frames as f64 * plan.slot_samples() as f64 / plan.link.sample_rate);
        Self { plan: plan.clone(), simulation, users, seconds, joined_seconds: None, board: Board::default() }
    }

    fn check_joining(&mut self) -> Result<()> {
        if self.users.iter().all(|&user| self.simulation.is_tracking(user)) {
            self.joined_seconds = Some(self.simulation.seconds());
            tracing::info!("all terminals are in step after {:.1} s", self.simulation.seconds());
        }
        let obstacle =
            |&user: &usize| Some((user, self.simulation.terminal(user)?.obstacle(PATIENCE_SECONDS)?));
        match self.users.iter().find_map(obstacle) {
            Some((user, obstacle)) => Err(Error::Run(format!("user {user} cannot join: {obstacle}"))),
            None => Ok(()),
        }
    }
}

impl SampleSource for Rehearsal {
    fn sample_rate(&self) -> f64 {
        self.plan.link.sample_rate
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        *self.board.0.lock().unwrap_or_else(PoisonError::into_inner) = self.simulation.states();
        let end_seconds = self.joined_seconds.zip(self.seconds).map(|(joined, seconds)| joined + seconds);
        if end_seconds.is_some_and(|end| self.simulation.seconds() >= end) {
            chunk.samples.clear();
            return Ok(false);
        }
        if self.joined_seconds.is_none() {
            self.check_joining()?;
        }
        self.simulation.step(chunk, &mut |_| {}).map(|()| true)
    }
}
