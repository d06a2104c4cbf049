//! Arg schemes: how a call's headers and body are encoded.

pub mod json;
pub mod thrift;

use std::fmt;

use crate::{Args, Name};

/// The name of an arg scheme. The engine passes those that it does not know through untouched.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Scheme(pub Name);

impl Scheme {
    /// Headers and body are opaque bytes.
    pub const RAW: Self = Self(Name::new_inline("raw"));
    /// The headers are a JSON object of strings, and the body is any JSON value.
    pub const JSON: Self = Self(Name::new_inline("json"));
    /// The headers are a map of strings, and the body is a Thrift struct.
    pub const THRIFT: Self = Self(Name::new_inline("thrift"));

    /// Checks what a peer sent, and brings it into the one form that front ends expect.
    pub(crate) fn read(&self, args: &mut Args) -> Result<(), String> {
        match self.0.as_str() {
            "json" => json::read(args),
            "thrift" => thrift::normalize(args),
            _ => Ok(()),
        }
    }

    /// Checks what a user gave, and brings it into a form that every peer reads.
    pub(crate) fn write(&self, args: &mut Args) -> Result<(), String> {
        match self.0.as_str() {
            "json" => json::write(args),
            "thrift" => thrift::normalize(args),
            _ => Ok(()),
        }
    }
}

impl Default for Scheme {
    fn default() -> Self {
        Self::RAW
    }
}

impl From<&str> for Scheme {
    fn from(name: &str) -> Self {
        Self(name.into())
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
