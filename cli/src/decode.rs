//! `tchannel decode`.

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use tchannel_core::tchannel::Reassembler;
use tchannel_core::tchannel::deframer::{Deframer, RawFrame};
use tchannel_core::tchannel::frame::{Control, Fragment, Frame, HEADER_LEN};
use tchannel_core::text::printable;
use tchannel_core::{Checksum, Payload, Tracing, TransportHeaders};
use tchannel_rs::{BoxError, Error, ErrorKind};

/// How many bytes of an argument are shown, unless all are asked for.
const PREVIEW: usize = 64;

/// Show one direction of a captured connection, frame by frame
///
/// The input is binary, or hex as `xxd -p` prints it. Checksums are verified. Damage is reported with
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
}

pub fn run(options: &Options) -> Result<(), BoxError> {
    let bytes = from_hex(crate::input::bytes(&options.file)?)?;
    let (total, mut deframer) = (bytes.len(), Deframer::default());
    deframer.push(bytes.into());
    let preview = if options.full { usize::MAX } else { PREVIEW };
    let (mut out, mut decoder) =
        (BufWriter::new(io::stdout().lock()), Decoder { preview, ..Decoder::default() });
    let (mut offset, mut first_fault) = (0, None);
    while offset < total {
        let raw = match deframer.next_frame() {
            Ok(Some(raw)) => raw,
            stopped => {
                let cut_short = || format!("the input ends {} bytes into a frame", total - offset);
                first_fault.get_or_insert((
                    offset,
                    stopped.map_or_else(|why| why.to_string(), |_| cut_short()),
                ));
                break;
            }
        };
        let size = HEADER_LEN + raw.payload.len();
        writeln!(out, "@{offset} {}, id {}, {size} bytes", raw.kind, raw.id)?;
        if let Err(why) = decoder.frame(raw) {
            decoder.lines.push(format!("DAMAGED: {}", printable(&why.to_string())));
            first_fault.get_or_insert((offset, why.to_string()));
        }
        decoder.lines.drain(..).try_for_each(|line| writeln!(out, "  {line}"))?;
        offset += size;
    }
    out.flush()?;
    first_fault.map_or(Ok(()), |(offset, why)| {
        Err(Error::new(ErrorKind::Protocol, format_args!("at offset {offset}: {why}")).into())
    })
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

#[derive(Default)]
struct Decoder {
    preview: usize,
    /// Unfinished messages, by whether they are responses and by id.
    open: HashMap<(bool, u32), Reassembler>,
    lines: Vec<String>,
}

impl Decoder {
    fn frame(&mut self, raw: RawFrame) -> Result<(), BoxError> {
        let id = raw.id;
        match Frame::decode(raw)? {
            Frame::CallReq(head, fragment) => {
                self.field("service", &head.service);
                self.field("ttl", format_args!("{} ms", head.ttl.as_millis()));
                self.tracing(head.tracing);
                self.headers(&[("as", &head.scheme.0), ("cn", &head.caller)], &head.transport);
                self.fragment((false, id), true, fragment)
            }
            Frame::CallRes(head, fragment) => {
                self.field("code", if head.failed { "application error" } else { "ok" });
                self.tracing(head.tracing);
                self.headers(&[("as", &head.scheme.0)], &head.transport);
                self.fragment((true, id), true, fragment)
            }
            Frame::CallReqContinue(fragment) => self.fragment((false, id), false, fragment),
            Frame::CallResContinue(fragment) => self.fragment((true, id), false, fragment),
            Frame::Control(control) => {
                self.control(control);
                Ok(())
            }
        }
    }

    fn control(&mut self, frame: Control) {
        match frame {
            Control::InitReq(init) | Control::InitRes(init) => {
                self.field("version", init.version);
                init.headers.iter().for_each(|(key, value)| self.field(key, value));
            }
            Control::Cancel { tracing, why, .. } => {
                self.field("why", why);
                self.tracing(tracing);
            }
            Control::Claim { tracing, .. } => self.tracing(tracing),
            Control::Error { error, tracing } => {
                self.field(error.code().name(), &error);
                self.tracing(tracing);
            }
            Control::PingReq | Control::PingRes => {}
        }
    }

    fn fragment(
        &mut self,
        message: (bool, u32),
        first: bool,
        fragment: Fragment,
    ) -> Result<(), BoxError> {
        let Fragment { checksum, value, streaming, .. } = fragment;
        let begun = self.open.remove(&message).filter(|_| !first);
        let mut reassembler = begun
            .or(first.then(|| Reassembler::new(checksum)))
            .ok_or("it continues no intact message")?;
        let part = reassembler.accept(fragment)?;
        if checksum != Checksum::None {
            self.field("checksum", format_args!("{} {value:#010x}, correct", checksum.name()));
        }
        for (name, bytes) in
            [("arg1", part.endpoint), ("arg2", part.args.headers), ("arg3", part.args.body)]
        {
            self.argument(name, bytes);
        }
        self.lines.extend(streaming.then(|| "streaming".into()));
        if !part.last {
            self.lines.push("more follows".into());
            self.open.insert(message, reassembler);
        }
        Ok(())
    }

    fn argument(&mut self, name: &str, bytes: Payload) {
        let bytes = bytes.into_bytes();
        let (shown, more) = if bytes.len() > self.preview {
            (&bytes[..self.preview], "…")
        } else {
            (&bytes[..], "")
        };
        if !bytes.is_empty() {
            self.lines.push(format!(
                "{name}: {} bytes \"{}\"{more}",
                bytes.len(),
                shown.escape_ascii()
            ));
        }
    }

    fn headers(&mut self, known: &[(&str, &str)], others: &TransportHeaders) {
        let pairs: Vec<_> = known
            .iter()
            .copied()
            .chain(others.iter())
            .map(|(key, value)| format!("{key}={value}"))
            .collect();
        self.field("headers", pairs.join(" "));
    }

    fn tracing(&mut self, tracing: Tracing) {
        let Tracing { trace_id, span_id, parent_id, flags, .. } = tracing;
        if tracing != Tracing::default() {
            self.field(
                "tracing",
                format_args!(
                    "trace {trace_id:x}, span {span_id:x}, parent {parent_id:x}, flags {flags:x}"
                ),
            );
        }
    }

    fn field(&mut self, name: &str, value: impl std::fmt::Display) {
        self.lines.push(printable(&format!("{name}: {value}")).into_owned());
    }
}
