//! From a list of names to a checked row of stages.

use super::erased::Taps;
use super::registry::{self, Keys};
use super::values::SoftBitsVisitor;
use super::{AnyStage, Constellation, Decoding, Samples, Stage, Value};
use crate::Result;
use crate::link::Codec;
use crate::settings::Section;
use crate::waveform::Layout;
use std::any::{Any, TypeId};
use std::sync::Arc;

const DECODING: &str = "decoding";

/// One `[receivers.NAME]` table of one waveform, such as [`crate::ofdma::Design`]: all that its
/// stages are made from. Only tutti's waveforms implement it.
pub trait Design: Catalogue + Clone {
    /// The value of the key `waveform`.
    const WAVEFORM: &'static str;
}

/// What wiring needs of a [`Design`].
#[doc(hidden)]
pub trait Catalogue: Any + Send + Sync {
    #[doc(hidden)]
    fn layout(&self) -> &Layout;

    /// The chain that the receiver's keys choose.
    #[doc(hidden)]
    fn chain(&self) -> Vec<&'static str>;

    /// Makes the settings agree with the stages in `chain`, and returns the keys that this changed.
    #[doc(hidden)]
    fn follow(&mut self, chain: &[String], section: &Section) -> Result<Vec<&'static str>>;

    /// Every built-in stage but `decoding`.
    #[doc(hidden)]
    fn entries(&self) -> Vec<Entry>;
}

/// Sets `setting` to the first of `choices` whose stage is in `chain`; true if that changes it.
pub fn adopt<T: Copy + PartialEq>(setting: &mut T, choices: &[(&str, T)], chain: &[String]) -> bool {
    let chosen = choices.iter().find(|(stage, _)| chain.iter().any(|name| name == stage));
    chosen.is_some_and(|&(_, choice)| std::mem::replace(setting, choice) != choice)
}

/// One end of a stage.
#[derive(Clone, Copy)]
struct Port {
    id: TypeId,
    name: fn() -> String,
    is_decoded: bool,
    decoding: fn(Arc<Codec>) -> Option<Maker>,
}

impl Port {
    fn of<V: Value>() -> Self {
        let decoding = |codec| V::visit_soft_bits(DecodingWith(codec));
        Self { id: TypeId::of::<V>(), name: V::name, is_decoded: V::IS_DECODED, decoding }
    }
}

struct DecodingWith(Arc<Codec>);

impl SoftBitsVisitor for DecodingWith {
    type Outcome = Maker;

    fn visit<T: Value>(self) -> Maker {
        Maker::new(DECODING, move || Ok(Decoding::<T>::with_codec(self.0.clone())))
    }
}

impl Constellation {
    /// That of the link of `design`.
    pub fn of(design: &impl Design) -> Self {
        Self::new(design.layout().codec.modulation())
    }
}

impl<T> Decoding<T> {
    /// For the link of `design`.
    pub fn new(design: &impl Design) -> Self {
        Self::with_codec(design.layout().codec.clone())
    }
}

/// Makes one stage, once for each worker.
#[derive(Clone)]
pub struct Maker {
    name: &'static str,
    input: Port,
    output: Port,
    pub taps: Taps,
    make: Arc<dyn Fn() -> Result<AnyStage> + Send + Sync>,
}

impl Maker {
    pub(super) fn new<S: Stage>(
        name: &'static str,
        make: impl Fn() -> Result<S> + Send + Sync + 'static,
    ) -> Self {
        let make = Arc::new(move || Ok(AnyStage::new(name, make()?)));
        Self {
            name,
            input: Port::of::<S::Input>(),
            output: Port::of::<S::Output>(),
            taps: Taps::default(),
            make,
        }
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    pub fn output_name(&self) -> String {
        (self.output.name)()
    }

    pub fn make(&self) -> Result<AnyStage> {
        Ok((self.make)()?.with_taps(self.taps.clone()))
    }
}

/// A built-in stage, ready to be made.
pub struct Entry(pub(super) Maker);

impl Entry {
    pub fn new<D: Design, S: Stage>(name: &'static str, design: &D, new: fn(&D) -> S) -> Self {
        let design = design.clone();
        Self(Maker::new(name, move || Ok(new(&design))))
    }
}

/// The stages of `chain`, if each gets what it needs. Registered stages read their keys from
/// `section`.
pub fn wire(design: &dyn Catalogue, chain: &[String], section: &mut Section) -> Result<Vec<Maker>> {
    let entries = design.entries();
    let mut makers: Vec<Maker> = Vec::new();
    let mut given = Port::of::<Samples>();
    for name in chain {
        let giver = makers.last().map_or("frame sync", Maker::name);
        let mismatch = |section: &Section, needed: String| {
            let problem = format!("{name} needs {needed}, but gets {} from {giver}", (given.name)());
            section.error("stages", problem)
        };
        let maker = if name == DECODING {
            (given.decoding)(design.layout().codec.clone())
                .ok_or_else(|| mismatch(section, "soft bits".into()))?
        } else if let Some(Entry(maker)) = entries.iter().find(|entry| entry.0.name == name) {
            maker.clone()
        } else if let Some(maker) = registry::find(design, name, &mut Keys(section)) {
            maker?
        } else {
            let built_in = entries.iter().map(|entry| entry.0.name).chain([DECODING]);
            let names = built_in.chain(registry::names(design)).collect::<Vec<_>>().join(", ");
            return Err(section.error("stages", format!("{name:?} is not one of {names}")));
        };
        if maker.input.id != given.id {
            return Err(mismatch(section, (maker.input.name)()));
        }
        given = maker.output;
        makers.push(maker);
    }
    if !given.is_decoded {
        let last = makers.last().map_or("frame sync", Maker::name);
        let problem = format!("a chain needs to end in packets, but gets {} from {last}", (given.name)());
        return Err(section.error("stages", format!("{problem}; {DECODING} makes packets of soft bits")));
    }
    Ok(makers)
}
