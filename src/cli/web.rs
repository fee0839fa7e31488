//! The flags of `--web`.

use super::console::Console;
use crate::Result;
use crate::report::web::{Controls, Server};
use clap::Args;
use serde_json::json;

#[derive(Args)]
pub struct WebArgs {
    /// Serve a live view on 127.0.0.1
    #[arg(long, help_heading = "Output")]
    pub web: bool,
    /// The live view's port; 0 is any [default: 8884, or any if that is taken]
    #[arg(long, value_name = "N", requires = "web", help_heading = "Output")]
    port: Option<u16>,
}

impl WebArgs {
    /// Starts the server, if it is asked for.
    pub fn serve(&self, controls: Option<Controls>, console: &Console) -> Result<Option<Server>> {
        if !self.web {
            return Ok(None);
        }
        let server = Server::start(self.port, controls)?;
        let url = server.url();
        console.report(format!("live view: {url}"), || json!({"type": "web", "url": url}))?;
        Ok(Some(server))
    }
}
