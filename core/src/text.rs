//! Makes text from peers and users safe to print.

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
fn is_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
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
