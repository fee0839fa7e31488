//! The flags of `--dump`, which `rx` and `loopback` share.

use crate::dump::Request;
use clap::Args;
use std::path::PathBuf;

#[derive(Args)]
pub struct DumpArgs {
    /// Write every packet's soft bits, symbols, channel and measurements there, for NumPy or MATLAB
    #[arg(long, value_name = "DIR", help_heading = "Output")]
    dump: Option<PathBuf>,
    /// Also dump what these stages hand on; `tutti show` names them
    #[arg(long, value_name = "STAGE", value_delimiter = ',', requires = "dump", help_heading = "Output")]
    tap: Vec<String>,
}

impl DumpArgs {
    pub fn request(&self, overwrite: bool) -> Option<Request> {
        Some(Request { folder: self.dump.clone()?, taps: self.tap.clone(), overwrite })
    }
}
