//! Converts JavaScript's times and names to the engine's types.

use std::time::Duration;

use tchannel_core::{Error, Name, duration_from};

use crate::errors::{self, js_error};

/// The unit of every time in the Node API.
pub const MILLISECOND: Duration = Duration::from_millis(1);

/// `option` names the value in the error.
pub fn to_duration(option: &str, milliseconds: f64) -> Result<Duration, Error> {
    duration_from(option, milliseconds, MILLISECOND)
}

pub fn to_timeout(milliseconds: Option<f64>) -> errors::Result<Option<Duration>> {
    milliseconds.map(|value| to_duration("timeout", value).map_err(js_error)).transpose()
}

pub fn to_names(peers: Vec<String>) -> Vec<Name> {
    peers.into_iter().map(Into::into).collect()
}
