//! Arg schemes: how a call's headers and body are encoded.

pub mod json;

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

    /// Checks what a peer sent, and brings it into the one form that front ends expect.
    pub(crate) fn read(&self, args: &mut Args) -> Result<(), String> {
        if *self == Self::JSON { json::read(args) } else { Ok(()) }
    }

    /// Checks what a user gave, and brings it into a form that every peer reads.
    pub(crate) fn write(&self, args: &mut Args) -> Result<(), String> {
        if *self == Self::JSON { json::write(args) } else { Ok(()) }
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
