//! The integration tests: one binary, a module a topic.

mod cli;
mod field;
mod idma;
mod ofdma;
mod oqam;
mod plain;
mod radio;
mod support;
mod sweep;
