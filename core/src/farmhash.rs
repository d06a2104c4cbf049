//! Farmhash's `Fingerprint32`.
//!
//! The `farmhash` crate will not do. It reads inputs of up to four bytes as unsigned, unlike npm
//! `tchannel`, and in a build with overflow checks a peer's bytes make it panic.

use std::num::Wrapping;

type Word = Wrapping<u32>;

const C1: Word = Wrapping(0xcc9e_2d51);

fn turn(word: Word, bits: u32) -> Word {
    Wrapping(word.0.rotate_right(bits))
}

fn stir(hash: Word) -> Word {
    turn(hash, 19) * Wrapping(5) + Wrapping(0xe654_6b64)
}

fn scramble(word: Word) -> Word {
    turn(word * C1, 17) * Wrapping(0x1b87_3593)
}

/// A round of Murmur3.
fn round(hash: Word, word: Word) -> Word {
    stir(hash ^ scramble(word))
}

/// Murmur3's finalizer.
fn avalanche(hash: Word) -> Word {
    let hash = (hash ^ (hash >> 16)) * Wrapping(0x85eb_ca6b);
    let hash = (hash ^ (hash >> 13)) * Wrapping(0xc2b2_ae35);
    hash ^ (hash >> 16)
}

pub fn fingerprint32(bytes: &[u8]) -> u32 {
    let word = |at: usize| Wrapping(u32::from_le_bytes(std::array::from_fn(|i| bytes[at + i])));
    let (end, len, nine) = (bytes.len(), Wrapping(bytes.len() as u32), Wrapping(9));
    let hash = match end {
        0..=4 => {
            let (sum, parity) = bytes.iter().fold((Wrapping(0), nine), |(sum, parity), byte| {
                let sum = sum * C1 + Wrapping(byte.cast_signed() as u32);
                (sum, parity ^ sum)
            });
            avalanche(round(round(parity, len), sum))
        }
        5..=12 => {
            let seed = len * Wrapping(5);
            let words = [len + word(0), seed + word(end - 4), nine + word((end / 2) & 4)];
            avalanche(words.into_iter().fold(seed, round))
        }
        13..=24 => {
            let (middle, near_end, last) = (word(end / 2), word(end - 8), word(end - 4));
            let first = turn(word(end / 2 - 4), 12) + last;
            let second = turn(first, 3) + near_end;
            let steps =
                [(near_end, first), (word(0), second), (word(4), turn(second + last, 12) + middle)];
            avalanche(
                steps
                    .into_iter()
                    .fold(middle * C1 + len, |hash, (word, extra)| round(hash, word) + extra),
            )
        }
        _ => {
            let mut hash = round(round(len, word(end - 4)), word(end - 16));
            let mut second = round(round(len * C1, word(end - 8)), word(end - 12));
            let mut third = turn(len * C1 + scramble(word(end - 20)), 19) + Wrapping(113);
            for block in 0..(end - 1) / 20 {
                let [a, b, c, d, e] = std::array::from_fn(|i| word(20 * block + 4 * i));
                hash = round(hash + a, d) + e;
                second = round(second + b, c) + a;
                third = round(third + c, b + e * C1) + d + second;
                second += third;
            }
            [second, third].into_iter().fold(hash, |hash, lane| {
                turn(stir(hash + turn(turn(lane, 11) * C1, 17) * C1), 17) * C1
            })
        }
    };
    hash.0
}

#[cfg(test)]
mod tests {
    /// The expected values come from npm `farmhash` 3.3.1.
    #[test]
    fn it_agrees_with_the_reference_at_every_size_class() {
        for (len, expected) in [
            (0, 3696677242),
            (1, 495582926),
            (4, 717942210),
            (5, 2214293670),
            (12, 466182406),
            (13, 2213515666),
            (24, 2245931127),
            (25, 1108917631),
            (40, 765565437),
            (41, 4202061887),
            (1000, 3609729849),
        ] {
            let bytes: Vec<u8> = (0..len).map(|i| 255 - (i % 251) as u8).collect();
            assert_eq!(super::fingerprint32(&bytes), expected, "{len} bytes");
        }
    }
}
