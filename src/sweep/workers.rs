//! Sharing trials among threads, and under `mpirun` among ranks.

use super::Plan;
use super::counts::Outcome;
use super::trial::Trial;
use crate::{Error, Result};
use rayon::prelude::*;
use std::ops::Range;
use std::sync::Mutex;

/// Variables by which Open MPI and MPICH tell a process how many ranks there are.
const RANK_COUNT_VARIABLES: [&str; 2] = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"];

/// This process's threads.
pub struct Threads {
    pool: rayon::ThreadPool,
    /// The place that `trials` are set up for, and one trial for each thread.
    place: Option<usize>,
    trials: Vec<Trial>,
}

impl Threads {
    fn start(count: usize) -> Result<Self> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(count).build();
        let pool = pool.map_err(|cause| Error::Run(format!("cannot start {count} threads: {cause}")))?;
        Ok(Self { pool, place: None, trials: Vec::new() })
    }

    /// Each receiver's outcome for each of `frames` at the place numbered `place`, in order.
    pub fn run(&mut self, plan: &Plan, place: usize, frames: Range<u64>) -> Result<Vec<Vec<Outcome>>> {
        if self.place.replace(place) != Some(place) {
            let flowgraph = plan.flowgraph_at(&plan.places[place])?;
            let trial = |_| Trial::new(&flowgraph, &plan.receivers, plan.seed);
            self.trials = (0..self.pool.current_num_threads()).map(trial).collect::<Result<_>>()?;
        }
        let mut outcomes = vec![Vec::new(); frames.clone().count()];
        let jobs = Mutex::new(frames.zip(&mut outcomes));
        let next_job = || jobs.lock().ok()?.next();
        let work = |trial: &mut Trial| {
            std::iter::from_fn(next_job)
                .try_for_each(|(index, slot)| trial.run(index).map(|outcome| *slot = outcome))
        };
        self.pool.install(|| self.trials.par_iter_mut().try_for_each(work))?;
        Ok(outcomes)
    }
}

pub struct Workers {
    threads: Threads,
    #[cfg(feature = "mpi")]
    cluster: Option<super::cluster::Cluster>,
}

impl Workers {
    /// This process's threads alone, whatever started it; by default one a core.
    #[cfg(feature = "python")]
    pub fn here(threads: Option<usize>) -> Result<Self> {
        const MAX_THREADS: usize = 256;
        if threads.is_some_and(|count| !(1..=MAX_THREADS).contains(&count)) {
            return Err(Error::setting("workers", format!("must be from 1 to {MAX_THREADS}")));
        }
        Ok(Self {
            threads: Threads::start(threads.unwrap_or(0))?,
            #[cfg(feature = "mpi")]
            cluster: None,
        })
    }

    /// Under `mpirun`, only the first rank gets workers. The others serve it until it is done, and
    /// then get None.
    pub fn start(plan: &Plan, threads: usize) -> Result<Option<Self>> {
        let threads = Threads::start(threads)?;
        let ranks =
            RANK_COUNT_VARIABLES.iter().find_map(|name| std::env::var(name).ok()?.parse::<usize>().ok());
        Self::join(plan, threads, ranks.is_some_and(|ranks| ranks > 1))
    }
}

#[cfg(not(feature = "mpi"))]
impl Workers {
    fn join(_: &Plan, threads: Threads, among_ranks: bool) -> Result<Option<Self>> {
        if among_ranks {
            return Err(Error::Run(
                "this build cannot share a sweep among ranks; build it with --features mpi".into(),
            ));
        }
        Ok(Some(Self { threads }))
    }

    pub(super) fn count(&self) -> usize {
        self.threads.pool.current_num_threads()
    }

    pub(super) fn run(&mut self, plan: &Plan, place: usize, frames: Range<u64>) -> Result<Vec<Vec<Outcome>>> {
        self.threads.run(plan, place, frames)
    }
}

#[cfg(feature = "mpi")]
impl Workers {
    fn join(plan: &Plan, mut threads: Threads, among_ranks: bool) -> Result<Option<Self>> {
        match among_ranks.then(super::cluster::Cluster::join).transpose()? {
            Some(cluster) if !cluster.leads() => cluster.serve(plan, &mut threads).map(|()| None),
            cluster => Ok(Some(Self { threads, cluster })),
        }
    }

    pub(super) fn count(&self) -> usize {
        self.threads.pool.current_num_threads() * self.cluster.as_ref().map_or(1, |cluster| cluster.ranks())
    }

    pub(super) fn run(&mut self, plan: &Plan, place: usize, frames: Range<u64>) -> Result<Vec<Vec<Outcome>>> {
        match &self.cluster {
            Some(cluster) => cluster.run(plan, &mut self.threads, place, frames),
            None => self.threads.run(plan, place, frames),
        }
    }
}
