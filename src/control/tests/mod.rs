//! The protocol and the state machines, with no radio signal. Whole links are in `tests/tutti/steering`.

mod sessions;
mod wire;

use super::Plan;
use crate::Flowgraph;

fn plan(overrides: &[&str]) -> Plan {
    let overrides = [&["sample_rate=2M"], overrides].concat();
    Flowgraph::load_with("ofdma", &overrides).unwrap().control_plan().unwrap()
}
