//! The integration tests: one binary, a module a topic.

mod field;
mod radio;
mod support;
