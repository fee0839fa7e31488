//! From the name that a user gave to an open input and its layout. Content counts before names.

use super::bytes::{describe, read_at};
use super::layout::Layout;
use super::pipe::Pipe;
use super::{Parsed, ReadOptions, names, sdriq, sigmf, sniff, wav, ziq};
use crate::{Error, Result};
use std::fs::File;
use std::io::{self, IsTerminal};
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
    if names::is_standard_input(path) {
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
    crate::files::note_input(path);
    let status = path.metadata().map_err(failed)?;
    if status.is_dir() {
        return Err(Error::file(path, "is a folder; name a recording in it"));
    }
    if !status.is_file() {
        let path = path.to_owned();
        return piped(Pipe::spawn(move || File::open(path)));
    }
    let file = File::open(path).map_err(failed)?;
    let layout = parse(&file, status.len(), &names::extension(path), options)
        .map_err(|problem| Error::file(path, problem))?;
    Ok((Input::File(file), layout))
}

fn parse(file: &File, file_bytes: u64, extension: &str, options: &ReadOptions) -> Parsed<Layout> {
    let head = read_at(file, 0, sniff::HEAD_BYTES as u64)?;
    if head.is_empty() {
        return Err("is empty".into());
    }
    if sniff::is_wav(&head) {
        return wav::layout(file, file_bytes, options.format);
    }
    if sniff::is_tar(&head) {
        return sigmf::archive_layout(file, file_bytes, options);
    }
    if sdriq::has_header(&head) {
        return sdriq::layout(&head, file_bytes, options.format);
    }
    if head.starts_with(ziq::SIGNATURE) {
        return ziq::layout(&head, file_bytes);
    }
    if extension == "sigmf-collection" {
        return Err("is a SigMF collection; name one of its recordings".into());
    }
    sniff::refuse_foreign(&head, options.format.is_some())?;
    match extension {
        "sdriq" => sdriq::layout(&head, file_bytes, options.format),
        "wav" | "sigmf" | "ziq" if options.format.is_none() => {
            Err(format!("does not begin like a .{extension} file; if it holds bare samples, give --format"))
        }
        _ => Ok(Layout::plain("raw", 0..file_bytes)),
    }
}
