//! A sweep under `mpirun`. Every rank makes the same plan from the same command line; the first
//! hands out ranges of frames, gets their outcomes back, and alone counts, decides and prints.

use super::Plan;
use super::counts::Outcome;
use super::workers::Threads;
use crate::{Error, Result};
use mpi::environment::Universe;
use mpi::traits::{Communicator, Destination, Source};
use std::ops::Range;

const LEADER: i32 = 0;

/// Outcomes, or the message of the error that prevented them.
type Answer = std::result::Result<Vec<Vec<Outcome>>, String>;

pub struct Cluster(Universe);

impl Cluster {
    pub fn join() -> Result<Self> {
        let joined = mpi::initialize_with_threading(mpi::Threading::Funneled);
        joined.map(|(universe, _)| Self(universe)).ok_or_else(|| Error::Run("MPI did not start".into()))
    }

    pub fn leads(&self) -> bool {
        self.0.world().rank() == LEADER
    }

    pub fn ranks(&self) -> usize {
        self.0.world().size() as usize
    }

    /// Works on the leader's orders, each a place and a range of frames, until an empty one.
    pub fn serve(&self, plan: &Plan, threads: &mut Threads) -> Result<()> {
        let world = self.0.world();
        let leader = world.process_at_rank(LEADER);
        while let [place, first, end] = leader.receive_vec::<u64>().0[..] {
            let answer: Answer =
                threads.run(plan, place as usize, first..end).map_err(|cause| cause.to_string());
            leader.send(&serde_json::to_vec(&answer).map_err(garbled)?[..]);
        }
        Ok(())
    }

    /// Like [`Threads::run`], with an equal share for every rank.
    pub fn run(
        &self,
        plan: &Plan,
        threads: &mut Threads,
        place: usize,
        frames: Range<u64>,
    ) -> Result<Vec<Vec<Outcome>>> {
        let world = self.0.world();
        let boundary =
            |rank: i32| frames.start + (frames.end - frames.start) * rank as u64 / world.size() as u64;
        for rank in 1..world.size() {
            world.process_at_rank(rank).send(&[place as u64, boundary(rank), boundary(rank + 1)][..]);
        }
        let own = threads.run(plan, place, frames.start..boundary(1));
        // Every answer is taken before any error is raised, or its sender would wait for ever.
        let answers: Vec<_> =
            (1..world.size()).map(|rank| world.process_at_rank(rank).receive_vec::<u8>().0).collect();
        let mut outcomes = own?;
        for answer in answers {
            outcomes.extend(serde_json::from_slice::<Answer>(&answer).map_err(garbled)?.map_err(Error::Run)?);
        }
        Ok(outcomes)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let world = self.0.world();
        if self.leads() {
            (1..world.size()).for_each(|rank| world.process_at_rank(rank).send(&[0u64; 0][..]));
        }
    }
}

fn garbled(cause: serde_json::Error) -> Error {
    Error::Run(format!("the ranks do not understand each other; are they the same build? {cause}"))
}
