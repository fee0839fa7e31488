//! Radios, through SoapySDR.
