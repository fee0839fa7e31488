//! A flowgraph's link under the control loop.

use super::{Flowgraph, geometry};
use crate::channel::FreeRunning;
use crate::control::{Network, Plan, Simulation};
use crate::waveform::Knowledge;
use crate::{Error, Result};

impl Flowgraph {
    /// Only a working link can be steered.
    pub(crate) fn control_plan(&self) -> Result<Plan> {
        if self.link.known != Knowledge::Nothing {
            let problem =
                format!("{} tells its receiver what steering has to find; use a working link", self.name);
            return Err(Error::setting("known", problem));
        }
        Ok(Plan::new(self.kind, self.link, self.waveform.clone()))
    }

    /// The loop between free-running terminals in this flowgraph's channel and its `receiver`.
    pub(crate) fn simulate_steering(
        &self,
        receiver: &str,
        network: Network,
        seed: u64,
    ) -> Result<Simulation> {
        let plan = self.control_plan()?;
        let channel = FreeRunning::new(&self.channel, &geometry(&self.link, self.layout()), seed)?;
        Ok(Simulation::new(&plan, channel, self.chain(self.design(receiver)?, None)?, network, seed))
    }
}
