//! Verifies a message's fragments and sorts their chunks into arguments.

use super::Checksum;
use super::fields::Malformed;
use super::frame::Fragment;
use crate::{Args, Part, Payload};

/// Where the reading of one message stands. It keeps none of the message's bytes.
#[derive(Clone, Copy, Debug)]
pub struct Reassembler {
    checksum: Checksum,
    value: u32,
    /// The argument that the next chunk continues.
    arg: usize,
    /// Whether the last chunk was an empty start of arg3.
    at_empty_body: bool,
}

impl Reassembler {
    /// Starts on a message whose first frame has this checksum type.
    pub fn new(checksum: Checksum) -> Self {
        Self { checksum, value: 0, arg: 0, at_empty_body: false }
    }

    /// Takes the message's next fragment.
    #[inline]
    pub fn accept(&mut self, fragment: Fragment) -> Result<Part, Malformed> {
        self.verify(&fragment)?;
        let Fragment { more, chunks, count, .. } = fragment;

        // When arg2 leaves exactly two bytes of a frame, PyPI `tchannel` both opens arg3 there and
        // closes arg2 again in the next frame.
        if self.at_empty_body && count == 2 && chunks[0].is_empty() {
            self.arg = 1;
        }
        let first = self.arg;
        if first + count > 3 {
            return Err(Malformed("the message has more than three arguments".into()));
        }
        if let Some(last) = count.checked_sub(1) {
            self.arg += last;
            self.at_empty_body = self.arg == 2 && last > 0 && chunks[last].is_empty();
        }
        if !more && self.arg < 2 {
            return Err(Malformed(format!("the message ends in arg{}, before arg3", self.arg + 1)));
        }

        let none = Payload::default;
        let [endpoint, headers, body] = match (first, chunks) {
            (0, chunks) => chunks,
            (1, [headers, body, _]) => [none(), headers, body],
            (_, [body, ..]) => [none(), none(), body],
        };
        Ok(Part { endpoint, args: Args { headers, body }, last: !more })
    }

    #[inline]
    fn verify(&mut self, fragment: &Fragment) -> Result<(), Malformed> {
        let name = self.checksum.name();
        if fragment.checksum != self.checksum {
            let other = fragment.checksum.name();
            return Err(Malformed(format!("the checksum type changed from {name} to {other}")));
        }
        for chunk in &fragment.chunks[..fragment.count] {
            self.value = self.checksum.update_with(self.value, chunk);
        }
        if self.value != fragment.value {
            return Err(Malformed(format!(
                "{name} checksum mismatch: the frame says {:#010x} and its bytes give {:#010x}",
                fragment.value, self.value
            )));
        }
        Ok(())
    }
}
