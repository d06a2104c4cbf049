//! `tchannel decode`.

mod tchannel;
mod ttheader;

use std::fmt::Display;
use std::io::{self, BufWriter, StdoutLock, Write};
use std::path::PathBuf;

use tchannel_core::text::printable;
use tchannel_core::trace::header::{Layout, SW6, SW8};
use tchannel_core::ttheader::deframer::recognizes;
use tchannel_rs::{BoxError, Error, ErrorKind};

/// How many bytes of an argument are shown, unless all are asked for.
const PREVIEW: usize = 64;

/// Show one direction of a captured connection, frame by frame
///
/// The input is TChannel, TTHeader or plain Thrift: binary, or hex as `xxd -p` prints it. Checksums are verified. Damage is reported with
/// its offset, and the exit code is then 127.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tchannel decode client.bin\n  echo 0010d000000000030000000000000000 | tchannel decode"
)]
pub struct Options {
    /// The capture, or - for standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// Show arguments in full
    #[arg(long)]
    full: bool,
    /// Explain this SkyWalking header instead
    #[arg(long, value_name = "VALUE", conflicts_with_all = ["file", "sw6"])]
    sw8: Option<String>,
    /// The same, for SkyWalking 6 and 7
    #[arg(long, value_name = "VALUE", conflicts_with = "file")]
    sw6: Option<String>,
}

pub fn run(options: &Options) -> Result<(), BoxError> {
    match (&options.sw8, &options.sw6) {
        (Some(value), _) => return explain(SW8, value),
        (_, Some(value)) => return explain(SW6, value),
        _ => {}
    }
    let bytes = from_hex(crate::input::bytes(&options.file)?)?;
    let mut listing = Listing {
        out: BufWriter::new(io::stdout().lock()),
        preview: if options.full { usize::MAX } else { PREVIEW },
        total: bytes.len(),
        offset: 0,
        lines: Vec::new(),
        first_fault: None,
    };
    let list = if recognizes(&bytes) { ttheader::list } else { tchannel::list };
    list(bytes.into(), &mut listing)?;
    listing.out.flush()?;
    listing.first_fault.map_or(Ok(()), |(offset, why)| {
        Err(Error::new(ErrorKind::Protocol, format_args!("at offset {offset}: {why}")).into())
    })
}

/// The header's name may stand before its value.
fn explain<const N: usize>(layout: Layout<N>, value: &str) -> Result<(), BoxError> {
    let value = value.split_once(':').map_or(value, |(_, value)| value);
    let fields = layout.parse(value).map_err(|why| Error::new(ErrorKind::Protocol, why))?;
    let mut out = io::stdout().lock();
    Ok(layout
        .names()
        .iter()
        .zip(fields)
        .try_for_each(|(name, text)| writeln!(out, "{name:<19} {}", printable(&text)))?)
}

/// Text is hex. A frame's header has zeroes in it, so no capture is text.
fn from_hex(bytes: Vec<u8>) -> Result<Vec<u8>, String> {
    let text = tchannel_core::text::decode(&bytes).ok();
    let Some(text) =
        text.filter(|text| text.chars().all(|c| c.is_ascii_graphic() || c.is_whitespace()))
    else {
        return Ok(bytes);
    };
    let mut digits = Vec::new();
    for (line, text) in (1..).zip(text.lines()) {
        for word in text.split(|c: char| c.is_whitespace() || c == ',') {
            for c in word.strip_prefix("0x").unwrap_or(word).chars() {
                let not_hex = || {
                    format!(
                        "line {line}: {c:?} is no hex digit; give binary, or hex as `xxd -p` prints it"
                    )
                };
                digits.push(c.to_digit(16).ok_or_else(not_hex)? as u8);
            }
        }
    }
    match digits.as_chunks() {
        (pairs, []) => Ok(pairs.iter().map(|[high, low]| high << 4 | low).collect()),
        _ => Err("the hex has an odd number of digits".into()),
    }
}

/// What is printed, frame by frame.
struct Listing {
    out: BufWriter<StdoutLock<'static>>,
    preview: usize,
    total: usize,
    offset: usize,
    /// Those of the frame at `offset`.
    lines: Vec<String>,
    first_fault: Option<(usize, String)>,
}

impl Listing {
    /// The frame that `read` finds, unless the input ends or is damaged there.
    fn next<T, E: Display>(&mut self, read: impl FnOnce() -> Result<Option<T>, E>) -> Option<T> {
        let why = match (self.total - self.offset, read()) {
            (0, _) => return None,
            (_, Ok(Some(frame))) => return Some(frame),
            (left, Ok(None)) => format!("the input ends {left} bytes into a frame"),
            (_, Err(why)) => why.to_string(),
        };
        self.first_fault.get_or_insert((self.offset, why));
        None
    }

    fn print(&mut self, title: &str, size: usize, outcome: Result<(), BoxError>) -> io::Result<()> {
        writeln!(self.out, "@{} {title}, {size} bytes", self.offset)?;
        if let Err(why) = outcome {
            self.field("DAMAGED", &why);
            self.first_fault.get_or_insert((self.offset, why.to_string()));
        }
        self.offset += size;
        self.lines.drain(..).try_for_each(|line| writeln!(self.out, "  {line}"))
    }

    fn field(&mut self, name: &str, value: impl Display) {
        self.lines.push(printable(&format!("{name}: {value}")).into_owned());
    }

    fn bytes(&mut self, name: &str, bytes: &[u8]) {
        let (shown, more) =
            if bytes.len() > self.preview { (&bytes[..self.preview], "…") } else { (bytes, "") };
        if !bytes.is_empty() {
            self.lines.push(format!(
                "{name}: {} bytes \"{}\"{more}",
                bytes.len(),
                shown.escape_ascii()
            ));
        }
    }
}
