//! This process's tracer, and the thread that sends its segments to SkyWalking or to a file.
//!
//! This crate serves the front ends of this repository and changes with them.

#![forbid(unsafe_code)]

mod client;
mod clock;
mod gate;
pub mod legacy;
mod options;
mod process;
mod sink;
pub mod spans;
pub mod v3;
mod worker;

pub use options::{Options, Protocol};
pub use process::{
    after_fork, before_fork, configure, dropped_segments, flush, is_reporting, tracer_for,
};

/// Why something could not be reported.
type Fault = Box<dyn std::error::Error + Send + Sync>;
