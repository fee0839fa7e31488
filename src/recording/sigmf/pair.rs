//! Finding the two files of a recording, and keeping to their folder.

use super::metadata::Metadata;
use super::{MAX_METADATA_BYTES, too_large};
use crate::recording::bytes::{describe, read_at};
use crate::recording::layout::Layout;
use crate::recording::{ReadOptions, names, sniff};
use crate::settings::read_text;
use crate::{Error, Result};
use std::fs::File;
use std::path::{Path, PathBuf};

/// The names of a recording's files, which need not exist.
pub struct Pair {
    pub meta: PathBuf,
    pub data: PathBuf,
}

impl Pair {
    /// The pair that `path` is one file of, or the existing pair whose base name it is.
    pub fn named_by(path: &Path) -> Option<Self> {
        let pair = Self::around(path);
        if pair.meta == path || pair.data == path || !path.is_file() && pair.meta.exists() {
            return Some(pair);
        }
        [pair.meta, path.with_extension("sigmf-meta")]
            .into_iter()
            .map(|meta| Self { meta, data: path.to_owned() })
            .find(Self::claims_data)
    }

    /// Whether the metadata exists and names `data` as its `core:dataset`.
    fn claims_data(&self) -> bool {
        let metadata = self.read_metadata().ok().and_then(|text| Metadata::parse(&text).ok());
        let dataset = metadata.as_ref().and_then(|metadata| metadata.dataset().ok()?);
        dataset.is_some_and(|name| self.meta.with_file_name(name) == self.data)
    }

    pub(super) fn around(path: &Path) -> Self {
        let (meta, data) = match names::extension(path).as_str() {
            "sigmf-meta" => (path.to_owned(), path.with_extension("sigmf-data")),
            "sigmf-data" => (path.with_extension("sigmf-meta"), path.to_owned()),
            _ => (path.with_added_extension("sigmf-meta"), path.with_added_extension("sigmf-data")),
        };
        Self { meta, data }
    }

    pub(super) fn read_metadata(&self) -> Result<String> {
        if regular_file_length(&self.meta)? > MAX_METADATA_BYTES {
            return Err(Error::file(&self.meta, too_large()));
        }
        read_text(&self.meta, MAX_METADATA_BYTES)
    }

    /// Opens the samples. `named` is the path that the user gave.
    pub fn open(&self, named: &Path, options: &ReadOptions) -> Result<(File, Layout)> {
        let in_metadata = |problem| Error::file(&self.meta, problem);
        let metadata = self.metadata(options)?;
        let data = match metadata.dataset().map_err(in_metadata)? {
            Some(name) => self.meta.with_file_name(name),
            None => self.data.clone(),
        };
        if !data.exists() {
            return Err(in_metadata(format!("its samples should be in {data:?}, which is missing")));
        }
        if data != named && !self.is_in_folder(&data) {
            return Err(in_metadata(format!(
                "{data:?} links to a file outside the recording's folder; to read it all the same, name it \
                 instead of the metadata"
            )));
        }
        crate::files::note_input(&data);
        let length = regular_file_length(&data)?;
        let layout = metadata.layout(0..length, options.format).map_err(in_metadata)?;
        let file = File::open(&data).map_err(|cause| Error::file(&data, describe(&cause)))?;
        read_at(&file, 0, sniff::HEAD_BYTES as u64)
            .and_then(|head| sniff::refuse_stand_in(&head))
            .map_err(|problem| Error::file(&data, problem))?;
        Ok((file, layout))
    }

    /// With `--format`, broken metadata does not keep good samples from being read.
    fn metadata(&self, options: &ReadOptions) -> Result<Metadata> {
        let parse = |text: &str| Metadata::parse(text).map_err(|problem| Error::file(&self.meta, problem));
        match self.read_metadata().and_then(|text| parse(&text)) {
            Err(Error::File { path, problem }) if self.meta.is_file() && self.data.is_file() => {
                if options.format.is_none() {
                    return Err(Error::file(
                        path,
                        format!("{problem}; --format and --rate read the samples without it"),
                    ));
                }
                tracing::warn!("{}: {problem}; reading the samples without it", path.display());
                parse(r#"{"global": {}}"#)
            }
            parsed => parsed,
        }
    }

    /// Whether `file`, once links are followed, lies in or below the folder of the metadata. When
    /// the metadata is a link too, the folder that it really lies in counts as well.
    fn is_in_folder(&self, file: &Path) -> bool {
        let (Ok(file), Ok(meta)) = (file.canonicalize(), self.meta.canonicalize()) else { return false };
        let named_folder = self.meta.with_file_name(".").canonicalize();
        named_folder.is_ok_and(|folder| file.starts_with(folder)) || file.parent() == meta.parent()
    }
}

/// Opening anything but a regular file might wait for ever.
fn regular_file_length(path: &Path) -> Result<u64> {
    match path.metadata() {
        Ok(status) if status.is_file() => Ok(status.len()),
        Ok(_) => Err(Error::file(path, "is not a regular file, as both files of a SigMF recording must be")),
        Err(cause) => Err(Error::file(path, describe(&cause))),
    }
}
