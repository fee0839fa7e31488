//! `--set key=value`.

use crate::{Error, Result};
use toml::{Table, Value};

/// No key of a flowgraph lies deeper.
const MAX_DEPTH: usize = 3;

/// The dotted key that `assignment` sets.
pub fn key(assignment: &str) -> &str {
    assignment.split('=').next().unwrap_or_default().trim()
}

/// Sets a dotted key. The value is read as TOML, or else taken as text, so that `qpsk`, `3/4` and
/// `10M` need no quotes. An empty value removes the key, which restores its default.
pub fn apply(table: &mut Table, assignment: &str) -> Result<()> {
    let parts = assignment
        .split_once('=')
        .map(|(key, value)| (key.trim().split('.').collect::<Vec<_>>(), value.trim()));
    let Some((path, text)) = parts.filter(|(path, _)| path.len() <= MAX_DEPTH && !path.contains(&"")) else {
        return Err(Error::setting(
            "--set",
            format!("{assignment:?} is not key=value, as in channel.snr_db=12"),
        ));
    };
    let key = path[path.len() - 1];
    let sections = &path[..path.len() - 1];
    let mut table = table;
    for &section in sections {
        let entry = table.entry(section).or_insert_with(|| Table::new().into());
        let not_a_table =
            || Error::setting(path.join("."), format!("{section} is a value, with no keys under it"));
        table = entry.as_table_mut().ok_or_else(not_a_table)?;
    }
    match text {
        "" if table.remove(key).is_none() => {
            Err(Error::setting(path.join("."), "has no value, and is not there to be removed"))
        }
        "" => Ok(()),
        _ => {
            table.insert(key.to_owned(), text.parse().unwrap_or_else(|_| Value::String(text.to_owned())));
            Ok(())
        }
    }
}
