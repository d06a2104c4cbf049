//! A minimal protobuf encoder that appends fields to a buffer. Field numbers must be below 16, so
//! that a tag is one byte.

/// A nested message's length is a varint padded to this many bytes, so it can be filled in
/// afterwards.
const PADDED_LENGTH_BYTES: usize = 4;
/// The high bit of each byte, which in a varint means that another byte follows.
const CONTINUATION_BITS: u64 = 0x8080_8080_8080_8080;

pub(super) trait ProtobufWriter {
    fn varint(&mut self, tag: u8, value: u64);
    /// Writes an integer, a boolean or an enum. Omits 0, which is protobuf's default.
    fn int(&mut self, field: u8, value: i64);
    fn bytes(&mut self, field: u8, value: impl AsRef<[u8]>);
    /// Begins a nested message, and returns the offset of its first field.
    fn begin_message(&mut self, field: u8) -> usize;
    /// Fills in the length of the message that began at `start`. The message must be under 256 MiB.
    fn end_message(&mut self, start: usize);

    #[inline(always)]
    fn message(&mut self, field: u8, write: impl FnOnce(&mut Self)) {
        let start = self.begin_message(field);
        write(self);
        self.end_message(start);
    }
}

/// Spreads the low 56 bits of `value` over eight bytes, seven bits to a byte.
#[inline(always)]
fn spread_7_bit_groups(value: u64) -> u64 {
    let value = value & 0x0fff_ffff | (value & 0x00ff_ffff_f000_0000) << 4;
    let value = value & 0x0000_3fff_0000_3fff | (value & 0x0fff_c000_0fff_c000) << 2;
    value & 0x007f_007f_007f_007f | (value & 0x3f80_3f80_3f80_3f80) << 1
}

impl ProtobufWriter for Vec<u8> {
    /// Each branch makes one fixed-size copy, which costs less than a push for each byte.
    #[inline(always)]
    fn varint(&mut self, tag: u8, value: u64) {
        if value < 0x80 {
            self.extend_from_slice(&[tag, value as u8]);
        } else if value < 1 << 49 {
            let (start, more) = (self.len(), value.ilog2() / 7);
            let bytes = spread_7_bit_groups(value) | CONTINUATION_BITS >> (64 - 8 * more);
            self.extend_from_slice(&(bytes << 8 | u64::from(tag)).to_le_bytes());
            self.truncate(start + 2 + more as usize);
        } else {
            // In practice this is a negative number, which takes all ten bytes.
            let [a, b, c, d, e, f, g, h] =
                (spread_7_bit_groups(value) | CONTINUATION_BITS).to_le_bytes();
            let (i, j) = ((value >> 56) as u8 | 0x80, (value >> 63) as u8);
            self.extend_from_slice(&[tag, a, b, c, d, e, f, g, h, i, j]);
        }
    }

    #[inline(always)]
    fn int(&mut self, field: u8, value: i64) {
        if value != 0 {
            self.varint(field << 3, value.cast_unsigned());
        }
    }

    #[inline(always)]
    fn bytes(&mut self, field: u8, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        if !value.is_empty() {
            self.varint(field << 3 | 2, value.len() as u64);
            self.extend_from_slice(value);
        }
    }

    #[inline(always)]
    fn begin_message(&mut self, field: u8) -> usize {
        self.extend_from_slice(&[field << 3 | 2, 0, 0, 0, 0]);
        self.len()
    }

    #[inline(always)]
    fn end_message(&mut self, start: usize) {
        let len = spread_7_bit_groups((self.len() - start) as u64) as u32 | 0x0080_8080;
        self[start - PADDED_LENGTH_BYTES..start].copy_from_slice(&len.to_le_bytes());
    }
}
