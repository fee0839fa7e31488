//! Phase and slip tracking, as far as it is the same for every waveform.

mod carrier;
mod ramp;
mod slip_repair;

pub use carrier::{Band, CLOCK_ERROR, CarrierTracker, PhaseLoop, Reading, Sensitivity, Wander};
pub use ramp::RampFilter;
pub use slip_repair::SlipRepair;
