//! The Signal Metadata Format, version 1.2: JSON metadata beside a file of samples.

mod annotate;
mod archive;
mod capture;
mod habits;
mod journal;
mod metadata;
mod object;
mod pair;

#[cfg(test)]
pub use annotate::merge;
pub use annotate::{Annotation, Annotator};
pub use archive::layout as archive_layout;
pub use journal::Journal;
pub use pair::Pair;

/// Room for some 300 000 annotations.
const MAX_METADATA_BYTES: u64 = 64 << 20;

/// Our name as an extension and as the generator of annotations.
const TUTTI: &str = "tutti";

/// A capture key of our extension: a gap precedes the capture, of this many samples or, if `null`,
/// of unknown length. `core:global_index` cannot say the latter.
const LOST_SAMPLES: &str = "tutti:lost_samples";

/// A global key of our extension: the settings of the link.
const LINK: &str = "tutti:link";

fn too_large() -> String {
    format!("is larger than the limit of {} MiB for metadata", MAX_METADATA_BYTES >> 20)
}
