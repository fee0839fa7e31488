//! The integration tests: one binary, a module a topic.

mod cli;
mod codes;
mod diagnosis;
mod field;
mod files;
mod idma;
mod library;
mod ofcdm;
mod ofdma;
mod oqam;
mod plain;
mod radio;
mod settings;
mod signals;
mod stored;
mod support;
mod sweep;
mod view;
mod wiring;
