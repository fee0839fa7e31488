//! SigMF archives: tar files of one or more recordings, read in place.
//!
//! Nothing is unpacked and links are passed over, so no name in an archive reaches the file system.

use super::metadata::Metadata;
use super::{MAX_METADATA_BYTES, too_large};
use crate::recording::bytes::{describe, excerpt, read_at};
use crate::recording::layout::{ARCHIVE, Layout};
use crate::recording::{Parsed, ReadOptions};
use crate::settings::decode_text;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

/// All that is read to list an archive: some 10 000 recordings as the `sigmf` package writes them.
const MAX_INDEX_BYTES: u64 = 48 << 20;
const NAMES_SHOWN: usize = 8;

/// Each regular file's name and its bytes in the archive, as its tar header states them.
type Index = BTreeMap<String, Range<u64>>;

/// The layout of the one recording in the archive, or of the one that `options` name.
pub fn layout(file: &File, file_bytes: u64, options: &ReadOptions) -> Parsed<Layout> {
    let index = list(file)?;
    let cut_short = |bytes: &Range<u64>| bytes.end > file_bytes;
    let unless_cut = |problem: String| match index.iter().find(|(_, bytes)| cut_short(bytes)) {
        Some((name, _)) => format!("is truncated in the middle of {:?}", excerpt(name)),
        None => problem,
    };
    let recordings: Vec<_> = index.keys().filter_map(|name| name.strip_suffix(".sigmf-meta")).collect();
    if recordings.is_empty() {
        return Err(unless_cut("is a tar archive with no .sigmf-meta file in it".into()));
    }
    let recording = choose(&recordings, options.recording.as_deref())?;
    let meta_name = format!("{recording}.sigmf-meta");
    let in_metadata = |problem: String| format!("{}: {problem}", excerpt(&meta_name));
    let metadata = read_metadata(file, &index[&meta_name]).map_err(in_metadata)?;

    let data_name = match metadata.dataset().map_err(in_metadata)? {
        Some(name) => format!("{}{name}", &recording[..recording.len() - base_name(recording).len()]),
        None => format!("{recording}.sigmf-data"),
    };
    // The `sigmf` package archives any dataset under the conventional name.
    let data = index.get(&data_name).or_else(|| index.get(&format!("{recording}.sigmf-data")));
    let data = data.ok_or_else(|| unless_cut(format!("holds no regular file {:?}", excerpt(&data_name))))?;
    let present = data.start.min(file_bytes)..data.end.min(file_bytes);
    let mut layout = metadata.layout(present, options.format).map_err(in_metadata)?;
    layout.container = ARCHIVE;
    if cut_short(data) {
        layout.damage = Some(format!("is truncated: {} bytes of data are missing", data.end - file_bytes));
    }
    Ok(layout)
}

fn read_metadata(file: &File, bytes: &Range<u64>) -> Parsed<Metadata> {
    let length = bytes.end - bytes.start;
    if length > MAX_METADATA_BYTES {
        return Err(too_large());
    }
    Metadata::parse(&decode_text(&read_at(file, bytes.start, length)?)?)
}

fn list(mut file: &File) -> Parsed<Index> {
    file.rewind().map_err(|cause| describe(&cause))?;
    let mut archive = tar::Archive::new(Rationed { file, left_bytes: MAX_INDEX_BYTES });
    let mut index = Index::new();
    let listed = archive.entries_with_seek().and_then(|mut entries| {
        entries.try_for_each(|entry| {
            let entry = entry?;
            let name = String::from_utf8_lossy(&entry.path_bytes()).trim_start_matches("./").to_owned();
            // macOS adds a `._` twin to each file that it archives.
            if entry.header().entry_type().is_file() && !base_name(&name).starts_with("._") {
                let start = entry.raw_file_position();
                index.insert(name, start..start.saturating_add(entry.size()));
            }
            Ok(())
        })
    });
    match listed {
        Err(_) if archive.into_inner().left_bytes == 0 => {
            Err(format!("its tar headers exceed the limit of {} MiB; unpack it first", MAX_INDEX_BYTES >> 20))
        }
        Err(cause) if index.is_empty() => {
            Err(format!("is a damaged archive: {}", excerpt(&cause.to_string())))
        }
        // What lies before a cut can still be read.
        _ => Ok(index),
    }
}

fn base_name(name: &str) -> &str {
    name.rsplit('/').next().unwrap_or(name)
}

/// A recording is asked for by its path in the archive or, where that is unique, by its base name.
fn choose<'a>(recordings: &[&'a str], asked: Option<&str>) -> Parsed<&'a str> {
    let asked = asked.map(|name| name.trim_end_matches(".sigmf-meta").trim_end_matches(".sigmf-data"));
    if let Some(exact) = recordings.iter().find(|&&name| Some(name) == asked) {
        return Ok(exact);
    }
    let fits = |name: &&str| asked.is_none_or(|asked| base_name(name) == asked);
    let fitting: Vec<_> = recordings.iter().copied().filter(fits).collect();
    let (problem, candidates) = match fitting[..] {
        [only] => return Ok(only),
        [] => (format!("holds no recording {:?}", asked.unwrap_or_default()), recordings),
        _ => (format!("holds {} recordings", fitting.len()), &fitting[..]),
    };
    let names: Vec<_> = candidates.iter().take(NAMES_SHOWN).map(|name| excerpt(name)).collect();
    let more = if candidates.len() > NAMES_SHOWN { ", ..." } else { "" };
    Err(format!("{problem}; give --recording with one of {}{more}", names.join(", ")))
}

/// Bounds what the tar reader takes in, however many or long the names; its seeks are free.
struct Rationed<'a> {
    file: &'a File,
    left_bytes: u64,
}

impl Read for Rationed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.left_bytes == 0 {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        let count = self.file.take(self.left_bytes).read(buffer)?;
        self.left_bytes -= count as u64;
        Ok(count)
    }
}

impl Seek for Rationed<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}
