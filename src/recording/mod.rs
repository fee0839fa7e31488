//! IQ recordings, read and written as streams.
//!
//! Each container's parser reduces a file to a `Layout`: where its samples lie and what it says
//! about them. One [`Reader`] streams any layout. `docs/recordings.md` is the user's view.

mod bytes;
mod format;
mod identify;
mod info;
mod layout;
mod names;
mod pipe;
mod raw_bytes;
mod reader;
mod sdriq;
mod sigmf;
mod sniff;
#[cfg(test)]
mod tests;
mod wav;
mod writer;
mod ziq;

pub use format::Format;
pub use info::{Info, Origin};
pub use layout::Retune;
pub use pipe::Pipe;
pub use raw_bytes::RawBytes;
pub use reader::{ReadOptions, Reader};
pub use sigmf::{Annotation, Annotator};
pub use writer::{WriteOptions, Writer};

/// What a parser makes of a file: a value, or one line that the caller puts behind the file's name.
type Parsed<T> = Result<T, String>;

/// SigMF's bound on rates and frequencies, which we apply to every container.
const MAX_HZ: f64 = 1e12;
