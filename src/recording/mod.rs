//! IQ recordings.
