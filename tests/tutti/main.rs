//! The integration tests: one binary, a module a topic.

mod cli;
mod codes;
mod diagnosis;
mod dump;
mod field;
mod files;
mod idma;
mod library;
mod ofcdm;
mod ofdma;
mod oqam;
mod outputs;
mod overrides;
mod pipes;
mod plain;
mod radio;
mod settings;
mod signals;
mod stored;
mod support;
mod sweep;
mod sweep_plots;
mod transfers;
mod view;
mod wiring;
