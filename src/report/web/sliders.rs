//! What the live page may change in a simulated loopback.

use crate::channel::Redraw;
use crate::dsp::to_db;
use crate::flowgraph::{DEFAULT_RECEIVER, presets};
use crate::{Error, Flowgraph, Result};
use serde::Deserialize;
use serde_json::{Value, json};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// The body of a request. What it leaves out stays as it is, but a new flowgraph starts afresh.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    flowgraph: Option<String>,
    receiver: Option<String>,
    snr_db: Option<f64>,
    cfo_subcarriers: Option<f64>,
}

/// One position of all the controls.
#[derive(Clone)]
pub struct Setting {
    pub flowgraph: Flowgraph,
    pub receiver: String,
    /// Counts the changes.
    pub serial: u64,
}

pub struct Sliders {
    /// From the command line. It and the presets are all that the page can name.
    first: Flowgraph,
    setting: Mutex<Setting>,
}

impl Sliders {
    pub fn new(flowgraph: Flowgraph, receiver: &str) -> Self {
        let setting = Setting { flowgraph: flowgraph.clone(), receiver: receiver.to_owned(), serial: 0 };
        Self { first: flowgraph, setting: Mutex::new(setting) }
    }

    fn lock(&self) -> MutexGuard<'_, Setting> {
        self.setting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn setting(&self) -> Setting {
        self.lock().clone()
    }

    pub fn have_moved_from(&self, setting: &Setting) -> bool {
        self.lock().serial != setting.serial
    }

    /// Applies all of a request, or none of it.
    pub fn change(&self, request: &[u8]) -> Result<()> {
        let change: Change =
            serde_json::from_slice(request).map_err(|cause| Error::setting("controls", cause))?;
        let Setting { flowgraph, receiver, .. } = self.setting();
        let (flowgraph, receiver) = match change.flowgraph {
            Some(name) => (self.named(&name)?, DEFAULT_RECEIVER.to_owned()),
            None => (flowgraph, receiver),
        };
        let snr = change.snr_db.map(|db| format!("channel.snr_db={db:?}"));
        let cfo = change.cfo_subcarriers.map(|spread| offsets_key(spread, flowgraph.users()));
        let flowgraph = flowgraph.with(&snr.into_iter().chain(cfo).collect::<Vec<_>>())?;
        let receiver = flowgraph.design(&change.receiver.unwrap_or(receiver))?.name.clone();
        let mut setting = self.lock();
        *setting = Setting { flowgraph, receiver, serial: setting.serial + 1 };
        Ok(())
    }

    fn named(&self, name: &str) -> Result<Flowgraph> {
        match presets::text(name) {
            _ if name == self.first.name => Ok(self.first.clone()),
            Some(_) => Flowgraph::load(name),
            None => Err(Error::setting("flowgraph", format!("{name:?} is not a preset"))),
        }
    }

    /// What the page shows of `setting`.
    pub fn describe(&self, setting: &Setting) -> Value {
        let Setting { flowgraph, receiver, serial } = setting;
        let own = Some(self.first.name.as_str()).filter(|name| presets::text(name).is_none());
        let terminals = flowgraph.channel.propagation.as_ref();
        let fixed =
            terminals.map(|it| it.user_cfo_cycles.iter().fold(0.0, |most, cycles| cycles.abs().max(most)));
        let is_drawn = terminals.is_some_and(|it| it.user_cfo_cycles.len() < flowgraph.users());
        let drawn = terminals.filter(|_| is_drawn).map(|it| it.cfo_max_cycles.max(it.cfo_std_cycles));
        json!({
            "serial": serial,
            "flowgraphs": own.into_iter().chain(presets::names().map(|name| name as &str)).collect::<Vec<_>>(),
            "flowgraph": flowgraph.name,
            "receivers": flowgraph.receivers.iter().map(|design| &design.name).collect::<Vec<_>>(),
            "receiver": receiver,
            "snr_db": -to_db(flowgraph.channel.noise_power),
            "cfo_subcarriers": drawn.or(fixed).unwrap_or(0.0) * flowgraph.layout().fft_size as f64,
            "cfo_redrawn": is_drawn && terminals.is_some_and(|it| it.redraw == Redraw::Frame),
        })
    }
}

/// Fixes the users' offsets evenly over ±`spread`, with neighbours on opposite sides, so that each
/// track on the page has a steady truth.
fn offsets_key(spread: f64, users: usize) -> String {
    let offset = |user: usize| {
        let size = 1.0 - (user / 2 * 2) as f64 / (users.max(2) - 1) as f64;
        spread * if user.is_multiple_of(2) { size } else { -size }
    };
    format!("channel.user_cfo_subcarriers={:?}", (0..users).map(offset).collect::<Vec<_>>())
}
