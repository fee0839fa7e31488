//! From the name that a user gave to an open input and its layout. Content counts before names.

use super::layout::Layout;
use super::pipe::Pipe;
use super::{Parsed, ReadOptions, names, sigmf, sniff};
use crate::{Error, Result};
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read};
use std::path::Path;

/// Where the bytes come from.
pub enum Input {
    File(File),
    Pipe(Pipe),
}

/// Opens the recording that `path` names.
pub fn open(path: &Path, options: &ReadOptions) -> Result<(Input, Layout)> {
    let failed = |cause: io::Error| Error::file(path, describe(&cause));
    let piped =
        |pipe: io::Result<Pipe>| Ok((Input::Pipe(pipe.map_err(failed)?), Layout::plain("pipe", 0..0)));
    if names::is_standard_stream(path) {
        if io::stdin().is_terminal() {
            return Err(Error::file(path, "standard input is a terminal; pipe samples in, or name a file"));
        }
        return piped(Pipe::spawn(|| Ok(io::stdin())));
    }
    if let Some(pair) = sigmf::Pair::named_by(path) {
        // Samples that have lost their metadata can still be read as a raw file.
        if pair.meta.exists() || pair.data != path || !path.exists() {
            let (file, layout) = pair.open(path, options)?;
            return Ok((Input::File(file), layout));
        }
        if options.format.is_none() {
            let problem = format!("{} is missing; give --format and --rate instead", pair.meta.display());
            return Err(Error::file(path, problem));
        }
    }
    let status = path.metadata().map_err(failed)?;
    if status.is_dir() {
        return Err(Error::file(path, "is a folder; name a recording in it"));
    }
    if !status.is_file() {
        let path = path.to_owned();
        return piped(Pipe::spawn(move || File::open(path)));
    }
    let mut file = File::open(path).map_err(failed)?;
    let layout = parse(&mut file, status.len(), &names::extension(path), options)
        .map_err(|problem| Error::file(path, problem))?;
    Ok((Input::File(file), layout))
}

/// An I/O error in words, without its number where the words are plain.
pub fn describe(cause: &io::Error) -> String {
    match cause.kind() {
        ErrorKind::NotFound => "no such file or folder".into(),
        ErrorKind::BrokenPipe => "the program reading the pipe has closed it".into(),
        _ => cause.to_string(),
    }
}

fn parse(file: &mut File, length: u64, _extension: &str, options: &ReadOptions) -> Parsed<Layout> {
    let mut head = Vec::new();
    file.take(sniff::HEAD_BYTES as u64).read_to_end(&mut head).map_err(|cause| describe(&cause))?;
    if head.is_empty() {
        return Err("is empty".into());
    }
    sniff::refuse_foreign(&head, options.format.is_some())?;
    Ok(Layout::plain("raw", 0..length))
}
