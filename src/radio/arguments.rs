//! SoapySDR's `key=value,key=value` strings.

use std::collections::BTreeMap;
use std::fmt;

/// Device or stream arguments.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Arguments(BTreeMap<String, String>);

impl Arguments {
    /// Refuses what the library would skip in silence, and the NUL that it cannot take.
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.contains(char::is_control) {
            return Err(format!("{text:?} holds a control character"));
        }
        list_items(text)
            .map(|item| match item.split_once('=') {
                Some((key, value)) if !key.trim().is_empty() => Ok((key.trim(), value.trim())),
                _ => Err(format!("{item:?} is not of the form key=value")),
            })
            .collect()
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value.as_str()))
    }

    /// Adds `others`, which win where both have a key.
    pub fn extend(&mut self, others: Self) {
        self.0.extend(others.0);
    }
}

impl<'a> FromIterator<(&'a str, &'a str)> for Arguments {
    fn from_iter<I: IntoIterator<Item = (&'a str, &'a str)>>(pairs: I) -> Self {
        Self(pairs.into_iter().map(|(key, value)| (key.to_owned(), value.to_owned())).collect())
    }
}

impl fmt::Display for Arguments {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs: Vec<_> = self.iter().map(|(key, value)| format!("{key}={value}")).collect();
        f.write_str(&pairs.join(","))
    }
}

/// The non-empty items of a comma-separated list.
pub fn list_items(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|item| !item.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spaces_and_empty_items_do_not_matter() {
        let arguments = Arguments::parse(" driver = uhd, ,serial=31A,").unwrap();
        assert_eq!(arguments.to_string(), "driver=uhd,serial=31A");
    }

    #[test]
    fn what_the_library_would_skip_or_die_of_is_refused() {
        for text in ["driver=uhd,b200", "=uhd", "driver=u\0hd"] {
            assert!(Arguments::parse(text).is_err(), "{text:?}");
        }
    }
}
