//! The live page: what it is fed, and the server that the browser asks.
//!
//! The receiver only ever appends a snapshot to a short list, under a lock that is never held while
//! a socket is in use. A browser fetches whatever is newer than what it has, at its own pace.

mod feed;
mod guard;
mod listener;
mod server;
mod sliders;

pub use feed::Feed;
pub use server::{Controls, Server};
pub use sliders::Sliders;
