//! Text from peers and users: reading it, and making it safe to print.

use std::borrow::Cow;

/// Where [`printable`] cuts, in bytes.
pub const MAX_TEXT: usize = 4096;

/// Returns `text` as one line that cannot steer a terminal or forge a log entry: control
/// characters are escaped and the end of a very long text is cut. Applying it twice changes
/// nothing more.
pub fn printable(text: &str) -> Cow<'_, str> {
    if text.len() <= MAX_TEXT && !text.chars().any(is_control) {
        return Cow::Borrowed(text);
    }
    let mut line = String::new();
    for c in text.chars() {
        // Room for the longest escape and the ellipsis.
        if line.len() + 16 > MAX_TEXT {
            line.push('…');
            break;
        } else if is_control(c) {
            line.extend(c.escape_default());
        } else {
            line.push(c);
        }
    }
    Cow::Owned(line)
}

/// C0 and C1 controls, Unicode's line separators, and the overrides that reorder a line.
pub fn is_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Reads a text file in UTF-8 or UTF-16, and drops its byte-order mark and carriage returns. If it is
/// in neither, the error is the same with U+FFFD for what could not be read.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let units: Vec<_> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units)
            .ok()
            .filter(|_| odd.is_empty())
            .ok_or_else(|| String::from_utf16_lossy(&units))
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec())
            .map_err(|_| String::from_utf8_lossy(bytes).into_owned()),
    };
    let tidy = |text: String| {
        text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
    };
    text.map(tidy).map_err(tidy)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_controls_and_keeps_letters() {
        assert_eq!(printable("a\n\x1b[2J\u{202e}é服务"), r"a\n\u{1b}[2J\u{202e}é服务");
    }

    #[test]
    fn cuts_long_text_once() {
        let cut = printable(&"é\n".repeat(5000)).into_owned();
        assert!(cut.len() <= MAX_TEXT && cut.ends_with('…'));
        assert_eq!(printable(&cut), cut);
    }
}
