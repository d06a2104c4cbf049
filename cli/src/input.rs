//! Files that the user names.

use std::io::{self, Read};
use std::path::Path;

use tchannel_rs::BoxError;

/// The bytes of a file, or of standard input for `-`.
pub fn bytes(path: &Path) -> Result<Vec<u8>, BoxError> {
    let mut bytes = Vec::new();
    let read = match path == Path::new("-") {
        true => io::stdin().read_to_end(&mut bytes).map(|_| bytes),
        false => std::fs::read(path),
    };
    read.map_err(|why| format!("cannot read {}: {why}", path.display()).into())
}

/// As [`bytes`], for UTF-8 or UTF-16 text.
pub fn text(path: &Path) -> Result<String, BoxError> {
    tchannel_core::text::decode(&bytes(path)?).map_err(|lossy| {
        let line =
            1 + lossy.chars().take_while(|c| *c != '\u{fffd}').filter(|c| *c == '\n').count();
        format!("{}:{line}: this is not UTF-8; save the file as UTF-8", path.display()).into()
    })
}
