//! The stages that a program has added, by the names that flowgraph files call them.

use super::{Catalogue, Design, Maker, Stage};
use crate::settings::Section;
use crate::{Error, Result};
use std::any::{Any, TypeId};
use std::ops::RangeInclusive;
use std::sync::{Arc, PoisonError, RwLock};

const MAX_NAME_BYTES: usize = 64;

type Factory = Arc<dyn Fn(&dyn Any, &mut Keys) -> Option<Result<Maker>> + Send + Sync>;

struct Registered {
    name: &'static str,
    design: TypeId,
    factory: Factory,
}

static REGISTRY: RwLock<Vec<Registered>> = RwLock::new(Vec::new());

/// A receiver's table, from which a registered stage reads keys of its own. `--set` and `--vary`
/// reach them like any other.
pub struct Keys<'a>(pub(super) &'a mut Section);

impl Keys<'_> {
    /// A number within `range`.
    pub fn number(&mut self, key: &str, range: RangeInclusive<f64>, default: f64) -> Result<f64> {
        self.0.number(key, range, default)
    }

    /// A whole number within `range`.
    pub fn count(&mut self, key: &str, range: RangeInclusive<usize>, default: usize) -> Result<usize> {
        self.0.count(key, range, default)
    }

    /// True or false.
    pub fn flag(&mut self, key: &str, default: bool) -> Result<bool> {
        self.0.flag(key, default)
    }

    /// An error that names `key`, for a setting that the stage cannot work with.
    pub fn error(&self, key: &str, problem: impl std::fmt::Display) -> Error {
        self.0.error(key, problem)
    }
}

/// Lets flowgraphs that are loaded from now on name a stage of yours in `receivers.NAME.stages`.
///
/// The type of `new`'s first argument tells the waveform. It is called once when a flowgraph is
/// checked, and once for each worker. A name that is registered again means the newer stage; a
/// built-in stage of the same name always wins. `examples/own_stage.rs` is a whole program.
pub fn register<D: Design, S: Stage>(
    name: &str,
    new: impl Fn(&D, &mut Keys) -> Result<S> + Send + Sync + 'static,
) -> Result<()> {
    let is_allowed = |letter: char| letter.is_alphanumeric() || "-_+".contains(letter);
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.chars().all(is_allowed) {
        let problem = format!("{name:?} is not 1 to {MAX_NAME_BYTES} letters, digits, -, _ and +");
        return Err(Error::setting("stage name", problem));
    }
    let name: &'static str = String::leak(name.to_owned());
    let new = Arc::new(new);
    let factory = move |design: &dyn Any, keys: &mut Keys| {
        let design = design.downcast_ref::<D>()?.clone();
        let unread = keys.0.clone();
        let new = new.clone();
        let checked = new(&design, keys);
        Some(checked.map(|_| Maker::new(name, move || new(&design, &mut Keys(&mut unread.clone())))))
    };
    let mut registry = REGISTRY.write().unwrap_or_else(PoisonError::into_inner);
    registry.retain(|stage| stage.name != name || stage.design != TypeId::of::<D>());
    registry.push(Registered { name, design: TypeId::of::<D>(), factory: Arc::new(factory) });
    Ok(())
}

fn registered_for(design: &dyn Any) -> Vec<(&'static str, Factory)> {
    let registry = REGISTRY.read().unwrap_or_else(PoisonError::into_inner);
    let fitting = registry.iter().filter(|stage| stage.design == design.type_id());
    fitting.map(|stage| (stage.name, stage.factory.clone())).collect()
}

pub(super) fn names(design: &dyn Catalogue) -> impl Iterator<Item = &'static str> {
    registered_for(design).into_iter().map(|(name, _)| name)
}

pub(super) fn find(design: &dyn Catalogue, name: &str, keys: &mut Keys) -> Option<Result<Maker>> {
    let (_, factory) = registered_for(design).into_iter().find(|(known, _)| *known == name)?;
    factory(design, keys)
}
