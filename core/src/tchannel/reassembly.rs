//! Verifies a message's fragments and sorts their chunks into arguments.

use super::Checksum;
use super::fields::{Malformed, take_chunk};
use super::frame::Fragment;
use crate::Part;

/// Where the reading of one message stands. It keeps none of the message's bytes.
#[derive(Clone, Copy, Debug)]
pub struct Reassembler {
    checksum: Checksum,
    value: u32,
    /// The argument that the next chunk continues.
    arg: u8,
    /// Whether the last chunk was an empty start of arg3.
    at_empty_body: bool,
    /// The message is relayed. Its checksums are left to its receiver.
    relayed: bool,
}

impl Reassembler {
    /// Starts on a message whose first frame has this checksum type.
    pub fn new(checksum: Checksum) -> Self {
        Self { checksum, value: 0, arg: 0, at_empty_body: false, relayed: false }
    }

    /// As [`Self::new`]. Of a `relayed` message only the lengths of the chunks are checked.
    pub(super) fn relayed(checksum: Checksum, relayed: bool) -> Self {
        Self { relayed, ..Self::new(checksum) }
    }

    /// Takes the message's next fragment.
    pub fn accept(&mut self, fragment: Fragment) -> Result<Part, Malformed> {
        let frame = self.relayed.then(|| Box::new(fragment.clone()));
        let Fragment { more, checksum, value, mut chunks, .. } = fragment;
        if checksum != self.checksum {
            let (from, to) = (self.checksum.name(), checksum.name());
            return Err(Malformed(format!("the checksum type changed from {from} to {to}")));
        }
        let mut part = Part { last: !more, frame, ..Part::default() };
        let mut first = true;
        while !chunks.is_empty() {
            let chunk = take_chunk(&mut chunks)?;
            if !self.relayed {
                self.value = checksum.update_with(self.value, &chunk);
            }
            self.arg += u8::from(!first);
            if first && self.at_empty_body && chunk.is_empty() && !chunks.is_empty() {
                // When arg2 leaves exactly two bytes of a frame, PyPI `tchannel` both opens arg3
                // there and closes arg2 again in the next frame.
                self.arg = 1;
            }
            self.at_empty_body = self.arg == 2 && !first && chunk.is_empty();
            first = false;
            match self.arg {
                0 => part.endpoint = chunk,
                1 => part.args.headers = chunk,
                2 => part.args.body = chunk,
                _ => return Err(Malformed("the message has more than three arguments".into())),
            }
        }
        if self.value != value && !self.relayed {
            return Err(Malformed(format!(
                "{} checksum mismatch: the frame says {value:#010x} and its bytes give {:#010x}",
                checksum.name(),
                self.value
            )));
        } else if !more && self.arg < 2 {
            return Err(Malformed(format!("the message ends in arg{}, before arg3", self.arg + 1)));
        }
        part.in_body = self.arg == 2;
        Ok(part)
    }
}
