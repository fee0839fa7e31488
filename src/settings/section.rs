//! Checked access to one TOML table.
//!
//! Each key is read once, with its range and default beside it. An error names the dotted key,
//! the value and what is allowed; [`Section::finish`] refuses keys that nobody read.

use super::parse_number;
use crate::{Error, Result};
use std::fmt::Display;
use std::ops::RangeInclusive;
use toml::{Table, Value};

/// An enum whose variants have names in files and on the command line.
pub trait Choice: Copy + PartialEq + 'static {
    const NAMES: &'static [(&'static str, Self)];

    fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, variant)| *variant == self).map_or("", |(name, _)| name)
    }

    /// The variant called `name`, or a message that lists the names.
    fn from_name(name: &str) -> std::result::Result<Self, String> {
        let found = Self::NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.trim()));
        found.map(|&(_, variant)| variant).ok_or_else(|| {
            let names: Vec<_> = Self::NAMES.iter().map(|(name, _)| *name).collect();
            format!("{name:?} is not one of {}", names.join(", "))
        })
    }
}

/// Declares an enum together with its [`Choice`] names.
macro_rules! choices {
    ($(#[$meta:meta])* $vis:vis enum $name:ident {
        $($(#[$doc:meta])* $variant:ident = $text:literal),+ $(,)?
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $vis enum $name { $($(#[$doc])* $variant),+ }

        impl $crate::settings::Choice for $name {
            const NAMES: &'static [(&'static str, Self)] = &[$(($text, Self::$variant)),+];
        }
    };
}
pub(crate) use choices;

/// One table of a settings file, consumed key by key.
#[derive(Clone)]
pub struct Section {
    path: String,
    unread: Table,
    known: Vec<String>,
}

impl Section {
    /// The top-level table of a file.
    pub fn root(table: Table) -> Self {
        Self::at(String::new(), table)
    }

    fn at(path: String, unread: Table) -> Self {
        Self { path, unread, known: Vec::new() }
    }

    /// An error about `key` of this table, for rules that involve more than a range.
    pub fn error(&self, key: &str, problem: impl Display) -> Error {
        Error::setting(self.dotted(key), problem)
    }

    /// The keys that have not been read yet, for tables whose keys the user names.
    pub fn keys(&self) -> Vec<String> {
        self.unread.keys().cloned().collect()
    }

    /// The table under `key`; an absent one is empty.
    pub fn section(&mut self, key: &str) -> Result<Section> {
        match self.take(key).unwrap_or(Value::Table(Table::new())) {
            Value::Table(table) => Ok(Self::at(self.dotted(key), table)),
            other => Err(self.error(key, format!("{other} is not a table of keys"))),
        }
    }

    pub fn optional_number(&mut self, key: &str, range: RangeInclusive<f64>) -> Result<Option<f64>> {
        self.take(key).map(|value| self.checked_number(key, &value, &range)).transpose()
    }

    pub fn number(&mut self, key: &str, range: RangeInclusive<f64>, default: f64) -> Result<f64> {
        Ok(self.optional_number(key, range)?.unwrap_or(default))
    }

    /// A list of at most `most` numbers; an absent one is empty.
    pub fn numbers(&mut self, key: &str, range: RangeInclusive<f64>, most: usize) -> Result<Vec<f64>> {
        self.list(key, most)?.iter().map(|value| self.checked_number(key, value, &range)).collect()
    }

    pub fn optional_count(&mut self, key: &str, range: RangeInclusive<usize>) -> Result<Option<usize>> {
        match self.optional_number(key, *range.start() as f64..=*range.end() as f64)? {
            Some(value) if value.fract() != 0.0 => {
                Err(self.error(key, format!("{value} is not a whole number")))
            }
            value => Ok(value.map(|whole| whole as usize)),
        }
    }

    pub fn count(&mut self, key: &str, range: RangeInclusive<usize>, default: usize) -> Result<usize> {
        Ok(self.optional_count(key, range)?.unwrap_or(default))
    }

    pub fn flag(&mut self, key: &str, default: bool) -> Result<bool> {
        match self.take(key) {
            None => Ok(default),
            Some(Value::Boolean(flag)) => Ok(flag),
            Some(other) => Err(self.error(key, format!("{other} is neither true nor false"))),
        }
    }

    pub fn optional_text(&mut self, key: &str) -> Result<Option<String>> {
        match self.take(key) {
            None => Ok(None),
            Some(Value::String(text)) => Ok(Some(text)),
            Some(other) => Err(self.error(key, format!("{other} is not text in quotes"))),
        }
    }

    /// A list of at most `most` texts.
    pub fn optional_texts(&mut self, key: &str, most: usize) -> Result<Option<Vec<String>>> {
        let text = |value: &Value| value.as_str().map(str::to_owned);
        let Some(value) = self.take(key) else { return Ok(None) };
        match value.as_array().and_then(|values| values.iter().map(text).collect::<Option<Vec<_>>>()) {
            Some(texts) if texts.len() <= most => Ok(Some(texts)),
            Some(texts) => Err(self.error(key, format!("{} entries are more than {most}", texts.len()))),
            None => Err(self.error(key, format!("{value} is not a list of texts such as [\"a\", \"b\"]"))),
        }
    }

    pub fn optional_choice<C: Choice>(&mut self, key: &str) -> Result<Option<C>> {
        let name = self.optional_text(key)?;
        name.map(|name| C::from_name(&name).map_err(|problem| self.error(key, problem))).transpose()
    }

    pub fn choice<C: Choice>(&mut self, key: &str, default: C) -> Result<C> {
        Ok(self.optional_choice(key)?.unwrap_or(default))
    }

    /// Reads the file's `version` key, and refuses a version newer than `newest`.
    pub fn version(&mut self, newest: usize) -> Result<usize> {
        match self.count("version", 1..=1_000_000, 1)? {
            version if version > newest => Err(self.error(
                "version",
                format!("{version} needs a newer tutti; this one reads up to version {newest}"),
            )),
            version => Ok(version),
        }
    }

    /// Refuses the first key that was not read.
    pub fn finish(self) -> Result<()> {
        match self.unread.keys().next() {
            Some(key) => {
                Err(self.error(key, format!("unknown key; the keys here are {}", self.known.join(", "))))
            }
            None => Ok(()),
        }
    }

    fn take(&mut self, key: &str) -> Option<Value> {
        self.known.push(key.to_owned());
        self.unread.remove(key)
    }

    fn list(&mut self, key: &str, most: usize) -> Result<Vec<Value>> {
        match self.take(key).unwrap_or(Value::Array(Vec::new())) {
            Value::Array(values) if values.len() <= most => Ok(values),
            Value::Array(values) => {
                Err(self.error(key, format!("{} entries are more than {most}", values.len())))
            }
            other => Err(self.error(key, format!("{other} is not a list such as [1, 2]"))),
        }
    }

    fn checked_number(&self, key: &str, value: &Value, range: &RangeInclusive<f64>) -> Result<f64> {
        let number = match value {
            Value::Integer(whole) => *whole as f64,
            Value::Float(real) => *real,
            Value::String(text) => parse_number(text).map_err(|problem| self.error(key, problem))?,
            other => return Err(self.error(key, format!("{other} is not a number"))),
        };
        if range.contains(&number) {
            Ok(number)
        } else {
            Err(self.error(key, format!("{value} is outside {} to {}", range.start(), range.end())))
        }
    }

    fn dotted(&self, key: &str) -> String {
        let key = key.escape_debug();
        if self.path.is_empty() { key.to_string() } else { format!("{}.{key}", self.path) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(body: &str) -> Section {
        Section::root(format!("[frame]\n{body}").parse().unwrap()).section("frame").unwrap()
    }

    #[test]
    fn a_count_may_be_spelled_as_any_whole_number() {
        for spelling in ["2000", "2e3", "\"2k\""] {
            assert_eq!(frame(&format!("size = {spelling}")).count("size", 1..=4096, 1).unwrap(), 2000);
        }
    }

    #[test]
    fn errors_name_the_key_the_value_and_the_range() {
        let problem = |body| frame(body).count("size", 1..=8, 1).unwrap_err().to_string();
        assert_eq!(problem("size = 9"), "frame.size: 9 is outside 1 to 8");
        assert_eq!(problem("size = nan"), "frame.size: nan is outside 1 to 8");
        assert_eq!(problem("size = 1.5"), "frame.size: 1.5 is not a whole number");
        assert_eq!(problem("size = true"), "frame.size: true is not a number");
    }

    #[test]
    fn an_unread_key_is_refused_with_the_known_ones() {
        let mut section = frame("sise = 2");
        section.count("size", 1..=8, 1).unwrap();
        assert_eq!(
            section.finish().unwrap_err().to_string(),
            "frame.sise: unknown key; the keys here are size"
        );
    }
}
