//! Prints what a peer sent, and where a server listens.

use std::io::{self, IsTerminal, Write};

use tchannel_core::text::is_control;

/// Prints a server's first lines from another thread, because stdout may be a full pipe. Completes
/// only if the write fails.
pub async fn announce(lines: String) -> io::Error {
    match tokio::task::spawn_blocking(move || io::stdout().write_all(lines.as_bytes())).await {
        Ok(Err(error)) => error,
        _ => std::future::pending().await,
    }
}

/// Prints raw bytes: as they are to a file or a pipe, and escaped to a terminal.
pub fn bytes(bytes: &[u8]) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if !out.is_terminal() {
        return out.write_all(bytes).and_then(|()| out.flush());
    }
    let mut text = String::new();
    for chunk in bytes.strip_suffix(b"\n").unwrap_or(bytes).utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_control(c) && c != '\n' { text.extend(c.escape_default()) } else { text.push(c) }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    writeln!(out, "{text}")
}

/// Prints valid JSON on one line. JSON may hold some control characters as they are; escaping them
/// changes no value.
pub fn json(json: &str) -> io::Result<()> {
    let mut line = String::new();
    for c in json.trim().chars() {
        match c {
            '\n' | '\r' | '\t' => line.push(' '),
            _ if is_control(c) => line.push_str(&format!("\\u{:04x}", u32::from(c))),
            _ => line.push(c),
        }
    }
    writeln!(io::stdout(), "{line}")
}
