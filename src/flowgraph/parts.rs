//! A flowgraph's receivers taken apart, for those who wire blocks by hand.

use super::Flowgraph;
use crate::blocks::{FrontEndBlock, PacketBlock, SyncBlock};
use crate::settings::Choice;
use crate::waveform::stage::{Design, Value};
use crate::waveform::{Input, Samples};
use crate::{Error, Reception, Result};
use std::any::Any;

impl Flowgraph {
    /// The names of the receivers, `best` first.
    pub fn receiver_names(&self) -> Vec<&str> {
        self.receivers.iter().map(|receiver| receiver.name.as_str()).collect()
    }

    /// The names of `receiver`'s stages, in order.
    pub fn stages(&self, receiver: &str) -> Result<Vec<&str>> {
        Ok(self.design(receiver)?.stage_names())
    }

    /// What `receiver`'s stages are made from, such as an [`ofdma::Design`](crate::ofdma::Design).
    /// The design of another waveform is refused.
    pub fn design_of<D: Design>(&self, receiver: &str) -> Result<D> {
        let design: &dyn Any = &*self.design(receiver)?.design;
        design.downcast_ref::<D>().cloned().ok_or_else(|| {
            Error::setting("waveform", format!("{} is {}, not {}", self.name, self.kind.name(), D::WAVEFORM))
        })
    }

    /// The front end, for a source that is centred on the signal.
    pub fn front_end_block(&self, source_sample_rate: f64) -> Result<FrontEndBlock> {
        if !source_sample_rate.is_finite() {
            return Err(Error::setting("sample_rate", format!("{source_sample_rate} is not a rate")));
        }
        self.front_end(Input::centred(source_sample_rate)).map(FrontEndBlock::new)
    }

    /// Frame sync for `receiver`. One that must be told the truth, such as `genie`, is refused.
    pub fn sync_block(&self, receiver: &str) -> Result<SyncBlock<Samples>> {
        let sync = self.frame_sync(self.design(receiver)?, None)?;
        // The queues behind it bound the frames in use.
        Ok(SyncBlock::new(sync, 1, usize::MAX, Default::default()))
    }

    /// The end of a chain: calls `deliver` for each user in each frame.
    pub fn packet_block<T: Value>(&self, deliver: impl FnMut(Reception) + Send + 'static) -> PacketBlock<T> {
        PacketBlock::new(self.sample_rate(), Box::new(deliver))
    }
}
