//! Stages and values whose types are known only once a flowgraph file has been read.
//!
//! [`super::wire`] checks the types before any of these is made.

use super::{Array, Frame, Samples, Stage, Tapped, Value};
use std::any::Any;

trait Carried: Any + Send {
    fn carried(&self) -> &Frame;
    fn carried_mut(&mut self) -> &mut Frame;
    fn contents(&self) -> Vec<Array>;
}

impl<V: Value> Carried for V {
    fn carried(&self) -> &Frame {
        self.frame()
    }

    fn carried_mut(&mut self) -> &mut Frame {
        self.frame_mut()
    }

    fn contents(&self) -> Vec<Array> {
        self.arrays()
    }
}

pub struct AnyValue(Box<dyn Carried>);

impl AnyValue {
    /// Leaves a copy of its contents with its frame, if there is a `label` to keep them under.
    fn tap(mut self, label: Option<&String>) -> Self {
        if let Some(label) = label {
            let tapped = Tapped { stage: label.clone(), arrays: (*self.0).contents() };
            self.frame_mut().taps.push(tapped);
        }
        self
    }
}

/// The labels under which a stage's input and output are kept.
#[derive(Clone, Default)]
pub struct Taps {
    pub input: Option<String>,
    pub output: Option<String>,
}

impl From<Samples> for AnyValue {
    fn from(samples: Samples) -> Self {
        Self(Box::new(samples))
    }
}

impl Value for AnyValue {
    fn name() -> String {
        "any value".into()
    }

    fn frame(&self) -> &Frame {
        (*self.0).carried()
    }

    fn frame_mut(&mut self) -> &mut Frame {
        (*self.0).carried_mut()
    }
}

pub struct AnyStage {
    name: &'static str,
    step: Box<dyn FnMut(AnyValue) -> AnyValue + Send>,
}

impl AnyStage {
    pub(super) fn new<S: Stage>(name: &'static str, mut stage: S) -> Self {
        let step = move |value: AnyValue| {
            let input = (value.0 as Box<dyn Any>).downcast().expect("the chain's types have been checked");
            AnyValue(Box::new(stage.process(*input)))
        };
        Self { name, step: Box::new(step) }
    }

    /// A step that needs nothing but the frame, and so fits behind any stage.
    pub(crate) fn on_frame(name: &'static str, mut work: impl FnMut(&mut Frame) + Send + 'static) -> Self {
        let step = move |mut value: AnyValue| {
            work(value.frame_mut());
            value
        };
        Self { name, step: Box::new(step) }
    }

    pub(super) fn with_taps(mut self, taps: Taps) -> Self {
        let name = self.name;
        let step =
            move |value: AnyValue| (self.step)(value.tap(taps.input.as_ref())).tap(taps.output.as_ref());
        Self { name, step: Box::new(step) }
    }

    pub fn name(&self) -> &'static str {
        self.name
    }
}

impl Stage for AnyStage {
    type Input = AnyValue;
    type Output = AnyValue;

    fn process(&mut self, input: AnyValue) -> AnyValue {
        let _frame = tracing::trace_span!("frame", sample = input.frame().start_sample).entered();
        let _stage = tracing::trace_span!("stage", name = %self.name).entered();
        let output = (self.step)(input);
        if tracing::enabled!(tracing::Level::TRACE) {
            let users = &output.frame().users;
            let present: Vec<_> = (0..users.len()).filter(|&user| users[user].present).collect();
            let intact: Vec<_> = present.iter().filter(|&&user| users[user].packet.is_intact()).collect();
            tracing::trace!(?present, ?intact, "done");
        }
        output
    }
}
