//! Reading what users type: text files, numbers with SI prefixes and checked TOML keys.

mod number;
mod section;
mod spelling;
mod text;

pub use number::{counted, parse_number, with_si_prefix};
pub(crate) use section::choices;
pub use section::{Choice, Section};
pub use spelling::suggestion;
pub use text::{decode_text, parse_toml, read_text};
