//! Streams samples into the container that a file's extension names.

use super::bytes::describe;
use super::{Format, MAX_HZ, Parsed, names, sigmf, wav};
use crate::files;
use crate::settings::counted;
use crate::stream::{CHUNK_SAMPLES, Gap, SampleSink};
use crate::{Error, Result};
use num_complex::Complex32;
use std::fs::File;
use std::io::{self, IsTerminal, Seek, Write};
use std::path::{Path, PathBuf};

/// What to write, and what to say about it where the container has room.
#[derive(Clone, Debug, Default)]
pub struct WriteOptions {
    /// `--format`; without it the extension decides.
    pub format: Option<Format>,
    pub sample_rate: f64,
    pub frequency_hz: Option<f64>,
    pub description: String,
    /// The settings of the link.
    pub link: Option<serde_json::Value>,
    /// `--force`
    pub overwrite: bool,
}

enum Container {
    Stdout,
    Raw(File),
    Sigmf(File, sigmf::Journal),
    Wav(File, wav::Header),
}

/// A recording being written. Nothing is held back, so a killed run leaves a readable file.
pub struct Writer {
    path: PathBuf,
    format: Format,
    container: Container,
    bytes: Vec<u8>,
    written_samples: u64,
    clipped_samples: u64,
    unmarked_gaps: u64,
}

impl Writer {
    /// Creates a recording; `-` is standard output. A refusal leaves nothing behind.
    pub fn create(path: &Path, options: &WriteOptions) -> Result<Self> {
        check_numbers(options).map_err(|problem| Error::file(path, problem))?;
        if files::is_stderr(path) && tracing::enabled!(tracing::Level::WARN) {
            return Err(Error::file(path, "is also standard error, which would put text among the samples"));
        }
        let (format, container) = match names::extension(path).as_str() {
            extension
                if files::is_stdout(path) && !["sigmf-meta", "sigmf-data", "wav"].contains(&extension) =>
            {
                files::check_free(path, options.overwrite)?;
                if io::stdout().is_terminal() {
                    return Err(Error::file(path, "standard output is a terminal; pipe it, or name a file"));
                }
                (options.format.or(names::hints(path).format).unwrap_or(Format::CF32), Container::Stdout)
            }
            "sigmf-meta" | "sigmf-data" => {
                let format = options.format.unwrap_or(Format::CF32);
                let (file, journal) = sigmf::Journal::create(path, format, options)?;
                (format, Container::Sigmf(file, journal))
            }
            "wav" => {
                let format = options.format.unwrap_or(Format::CS16);
                let header =
                    wav::Header::new(format, options).map_err(|problem| Error::file(path, problem))?;
                let mut file = files::create(path, options.overwrite)?;
                file.write_all(&header.bytes(None)).map_err(|cause| Error::file(path, describe(&cause)))?;
                (format, Container::Wav(file, header))
            }
            extension @ ("sigmf" | "sdriq" | "coco" | "gz" | "xz" | "zip" | "zst" | "bz2") => {
                return Err(Error::file(path, format!("tutti does not write .{extension}; use .sigmf-meta")));
            }
            _ => (raw_format(path, options.format)?, Container::Raw(files::create(path, options.overwrite)?)),
        };
        Ok(Self {
            path: path.to_owned(),
            format,
            container,
            bytes: Vec::new(),
            written_samples: 0,
            clipped_samples: 0,
            unmarked_gaps: 0,
        })
    }

    pub fn written_samples(&self) -> u64 {
        self.written_samples
    }

    /// Notes that the centre lies `shift_hz` from the first from the next sample on, which a gap precedes.
    pub fn retune(&mut self, shift_hz: f64) {
        if let Container::Sigmf(_, journal) = &mut self.container {
            journal.retune(self.written_samples, shift_hz);
        }
    }

    /// Notes a break before the next sample. Only SigMF can hold it; other containers warn on closing.
    pub fn mark_gap(&mut self, gap: Gap) -> Result<()> {
        if let Container::Sigmf(_, journal) = &mut self.container {
            journal.mark_gap(self.written_samples, gap);
            return journal.save_if_due();
        }
        self.unmarked_gaps += 1;
        Ok(())
    }
}

fn check_numbers(options: &WriteOptions) -> Parsed<()> {
    let rate = options.sample_rate;
    if !(rate > 0.0 && rate <= MAX_HZ) {
        return Err(format!("the sample rate {rate:e} must be above 0 and at most {MAX_HZ:e}"));
    }
    match options.frequency_hz.filter(|hz| !(-MAX_HZ..=MAX_HZ).contains(hz)) {
        Some(hz) => Err(format!("the frequency {hz:e} must be within ±{MAX_HZ:e}")),
        None => Ok(()),
    }
}

/// A raw file's name is all that tells its format later, so the two must not disagree.
fn raw_format(path: &Path, asked: Option<Format>) -> Result<Format> {
    match (asked, names::hints(path).format) {
        (Some(asked), Some(named)) if asked != named => {
            Err(Error::file(path, format!("the name says {named} but --format says {asked}; change one")))
        }
        (Some(format), _) | (_, Some(format)) => Ok(format),
        _ if files::is_stream(path) => Ok(Format::CF32),
        _ => Err(Error::file(
            path,
            "the name does not tell what to write; end it in .sigmf-meta, .cf32, .cs16, .cs8, .cu8 or .wav, \
             or give --format",
        )),
    }
}

impl SampleSink for Writer {
    fn write(&mut self, samples: &[Complex32]) -> Result<()> {
        for piece in samples.chunks(CHUNK_SAMPLES) {
            self.format.encode(piece, &mut self.bytes);
            match &mut self.container {
                Container::Stdout => io::stdout().write_all(&self.bytes).and_then(|()| io::stdout().flush()),
                Container::Raw(file) | Container::Sigmf(file, _) | Container::Wav(file, _) => {
                    file.write_all(&self.bytes)
                }
            }
            .map_err(|cause| Error::file(&self.path, describe(&cause)))?;
            self.written_samples += piece.len() as u64;
            if self.format.is_integer() {
                let clipped = piece.iter().filter(|sample| (sample.re.abs() > 1.0) | (sample.im.abs() > 1.0));
                self.clipped_samples += clipped.count() as u64;
            }
        }
        match &mut self.container {
            Container::Sigmf(_, journal) => journal.save_if_due(),
            _ => Ok(()),
        }
    }

    fn close(&mut self) -> Result<()> {
        let path = self.path.display();
        let format = self.format;
        let total = self.written_samples;
        if let clipped @ 1.. = std::mem::take(&mut self.clipped_samples) {
            tracing::warn!("{path}: {clipped} of {total} samples were clipped to the full scale of {format}");
        }
        if let gaps @ 1.. = std::mem::take(&mut self.unmarked_gaps) {
            let gaps = counted(gaps, "gap");
            tracing::warn!("{path}: it leaves {gaps} unmarked; record to .sigmf-meta to keep gaps");
        }
        match &mut self.container {
            Container::Stdout | Container::Raw(_) => Ok(()),
            Container::Sigmf(_, journal) => journal.save(),
            Container::Wav(..) if files::is_stream(&self.path) => Ok(()),
            Container::Wav(file, header) => file
                .rewind()
                .and_then(|()| file.write_all(&header.bytes(Some(total))))
                .map_err(|cause| Error::file(&self.path, describe(&cause))),
        }
    }
}
