//! Lenient, typed access to the JSON objects of SigMF metadata.

use super::TUTTI;
use crate::recording::Parsed;
use crate::recording::bytes::excerpt;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;
use std::collections::BTreeMap;

/// For captures and annotations; real ones would pass the limit on the size of the file first.
const MAX_LIST_LENGTH: usize = 1_000_000;

/// A JSON object whose values stay text until asked for, so that unknown keys cost next to nothing
/// and cannot be at fault.
#[derive(Deserialize)]
#[serde(transparent)]
pub struct Object<'a>(#[serde(borrow)] BTreeMap<String, &'a RawValue>);

impl<'a> Object<'a> {
    pub fn parse(text: &'a str) -> Parsed<Self> {
        serde_json::from_str(text).map_err(|cause| match cause.classify() {
            _ if text.trim().is_empty() => "is empty".into(),
            serde_json::error::Category::Eof => "is truncated: the JSON ends early".into(),
            serde_json::error::Category::Data => format!("is not SigMF: {} is no JSON object", excerpt(text)),
            _ => format!("is not SigMF metadata, which is JSON: {cause}"),
        })
    }

    pub fn raw(&self, key: &str) -> Option<&'a str> {
        self.0.get(key).map(|value| value.get())
    }

    /// The value of `key`; `null` counts as absent.
    pub fn get<T: Deserialize<'a>>(&self, key: &str, expected: &str) -> Parsed<Option<T>> {
        let Some(text) = self.raw(key) else { return Ok(None) };
        serde_json::from_str(text).map_err(|_| format!("{key} is {}, not {expected}", excerpt(text)))
    }

    pub fn text(&self, key: &str) -> Parsed<Option<String>> {
        self.get(key, "a string")
    }

    pub fn list(&self, key: &str) -> Parsed<Vec<&'a RawValue>> {
        // MATLAB writes a list of one as the one itself.
        if let Some(&only) = self.0.get(key).filter(|value| value.get().starts_with('{')) {
            return Ok(if Self::parse(only.get())?.0.is_empty() { Vec::new() } else { vec![only] });
        }
        // Counting first takes no memory.
        if self.get::<Vec<IgnoredAny>>(key, "a list")?.is_some_and(|list| list.len() > MAX_LIST_LENGTH) {
            return Err(format!("has more than the limit of {MAX_LIST_LENGTH} {key}"));
        }
        Ok(self.get(key, "a list")?.unwrap_or_default())
    }

    /// Some recorders put their numbers in quotes.
    pub fn number(&self, key: &str) -> Parsed<Option<f64>> {
        let quoted = || self.text(key).ok()??.trim().parse().ok();
        self.get(key, "a number").or_else(|problem| quoted().map(Some).ok_or(problem))
    }

    /// MATLAB and NumPy users often write a count as `1000.0`.
    pub fn count(&self, key: &str) -> Parsed<Option<u64>> {
        let is_count = |value: &f64| value.fract() == 0.0 && (0.0..u64::MAX as f64).contains(value);
        let whole = || self.number(key).ok()?.filter(is_count).map(|value| value as u64);
        self.get(key, "a whole number from 0").or_else(|problem| whole().map(Some).ok_or(problem))
    }

    /// Whether this is an annotation that tutti made.
    pub fn is_ours(&self) -> bool {
        self.text("core:generator").is_ok_and(|name| name.as_deref() == Some(TUTTI))
    }
}
