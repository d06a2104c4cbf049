//! TChannel's frames.

use std::collections::HashMap;
use std::io;

use tchannel_core::tchannel::Reassembler;
use tchannel_core::tchannel::deframer::{Deframer, RawFrame};
use tchannel_core::tchannel::frame::{Control, Fragment, Frame, HEADER_LEN};
use tchannel_core::{Checksum, Tracing, TransportHeaders};
use tchannel_rs::{BoxError, Bytes};

use super::Listing;

pub fn list(capture: Bytes, out: &mut Listing) -> io::Result<()> {
    let (mut deframer, mut decoder) = (Deframer::default(), Decoder { open: HashMap::new(), out });
    deframer.push(capture);
    while let Some(raw) = decoder.out.next(|| deframer.next_frame()) {
        let (title, size) =
            (format!("{}, id {}", raw.kind, raw.id), HEADER_LEN + raw.payload.len());
        let outcome = decoder.frame(raw);
        decoder.out.print(&title, size, outcome)?;
    }
    Ok(())
}

struct Decoder<'a> {
    /// Unfinished messages, by whether they are responses and by id.
    open: HashMap<(bool, u32), Reassembler>,
    out: &'a mut Listing,
}

impl Decoder<'_> {
    fn frame(&mut self, raw: RawFrame) -> Result<(), BoxError> {
        let id = raw.id;
        match Frame::decode(raw)? {
            Frame::CallReq(head, fragment) => {
                self.out.field("service", &head.service);
                self.out.field("ttl", format_args!("{} ms", head.ttl.as_millis()));
                self.tracing(head.tracing);
                let sw8 = head.sw8.as_deref().map(String::from_utf8_lossy);
                let mut known = vec![("as", &*head.scheme.0), ("cn", &head.caller)];
                known.extend(sw8.as_deref().map(|value| ("sw8", value)));
                self.headers(&known, &head.transport);
                self.fragment((false, id), true, fragment)
            }
            Frame::CallRes(head, fragment) => {
                self.out.field("code", if head.failed { "application error" } else { "ok" });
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
                self.out.field("version", init.version);
                init.headers.iter().for_each(|(key, value)| self.out.field(key, value));
            }
            Control::Cancel { tracing, why, .. } => {
                self.out.field("why", why);
                self.tracing(tracing);
            }
            Control::Claim { tracing, .. } => self.tracing(tracing),
            Control::Error { error, tracing } => {
                self.out.field(error.code().name(), &error);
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
            self.out.field("checksum", format_args!("{} {value:#010x}, correct", checksum.name()));
        }
        for (name, bytes) in
            [("arg1", part.endpoint), ("arg2", part.args.headers), ("arg3", part.args.body)]
        {
            self.out.bytes(name, &bytes.into_bytes());
        }
        self.out.lines.extend(streaming.then(|| "streaming".into()));
        if !part.last {
            self.out.lines.push("more follows".into());
            self.open.insert(message, reassembler);
        }
        Ok(())
    }

    fn headers(&mut self, known: &[(&str, &str)], others: &TransportHeaders) {
        let pairs: Vec<_> = known
            .iter()
            .copied()
            .chain(others.iter())
            .map(|(key, value)| format!("{key}={value}"))
            .collect();
        self.out.field("headers", pairs.join(" "));
    }

    fn tracing(&mut self, tracing: Tracing) {
        let Tracing { trace_id, span_id, parent_id, flags, .. } = tracing;
        if tracing != Tracing::default() {
            self.out.field(
                "tracing",
                format_args!(
                    "trace {trace_id:x}, span {span_id:x}, parent {parent_id:x}, flags {flags:x}"
                ),
            );
        }
    }
}
