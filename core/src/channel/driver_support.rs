//! The channel's state that the policies in [`crate::driver`] take as input.

use super::{Channel, Stage};

impl Channel {
    /// True until [`Self::close`] is first called.
    pub fn is_open(&self) -> bool {
        self.stage == Stage::Open
    }
}
