//! Where segments go: a file, or whichever collector answers.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tchannel_core::Error;
use tchannel_core::trace::Tracer;

use crate::client::{Client, Target};
use crate::options::invalid;
use crate::{Fault, Options, Protocol, legacy, v3};

const HEARTBEAT: Duration = Duration::from_secs(30);
/// For one batch, with dialing and registering.
const TIMEOUT: Duration = Duration::from_secs(10);
/// How often a batch is offered to a collector that answers all else.
const ATTEMPTS: u32 = 3;
const GRPC_BATCH_BYTES: usize = 2 << 20;
/// As JSON, small spans take ten times their bytes, and OAP refuses a body of over 10 MiB.
const JSON_BATCH_BYTES: usize = 512 << 10;

pub enum Sent {
    All,
    /// The collector has yet to give this process its ids.
    NotYet,
    /// It will never take this batch.
    Refused,
}

pub enum Sink {
    File(PathBuf),
    Collectors(Box<Collectors>),
}

/// The process that reports.
#[derive(Clone, Copy)]
pub struct Reporter<'a> {
    pub service: &'a str,
    pub instance: &'a str,
    pub millis: i64,
}

pub fn hostname() -> String {
    gethostname::gethostname().to_string_lossy().into()
}

impl Sink {
    pub fn new(options: &Options) -> Result<Option<Self>, Error> {
        let targets = Target::all(options)?;
        if !targets.is_empty() {
            let current = std::process::id() as usize % targets.len();
            let collectors = Collectors {
                targets,
                current,
                protocol: options.protocol,
                session: None,
                refusals: 0,
            };
            return Ok(Some(Self::Collectors(Box::new(collectors))));
        } else if options.file.as_os_str().is_empty() {
            return Ok(None);
        }
        // The program may change its folder later.
        let path =
            std::path::absolute(&options.file).and_then(|path| append(&path, b"").map(|()| path));
        let path = path.map_err(|why| {
            invalid(format_args!("cannot write {}: {why}", options.file.display()))
        })?;
        Ok(Some(Self::File(path)))
    }

    /// The most protobuf in one batch, unless a segment has more.
    pub fn batch_bytes(&self) -> usize {
        match self {
            Self::Collectors(all) if all.targets.iter().all(|each| each.grpc) => GRPC_BATCH_BYTES,
            _ => JSON_BATCH_BYTES,
        }
    }

    /// Also does, with an empty batch, whatever else is due.
    pub async fn send(
        &mut self,
        tracer: &Tracer,
        service: &str,
        batch: &Bytes,
    ) -> Result<Sent, Fault> {
        let reporter = Reporter {
            service,
            instance: tracer.instance(),
            millis: crate::clock::micros() / 1000,
        };
        match self {
            Self::Collectors(collectors) => collectors.send(tracer, reporter, batch).await,
            Self::File(_) if batch.is_empty() => Ok(Sent::All),
            Self::File(path) => {
                let mut lines = Vec::new();
                for segment in v3::SegmentObject::all(batch) {
                    serde_json::to_writer(&mut lines, &segment)?;
                    lines.push(b'\n');
                }
                append(path, &lines).map_err(|why| format!("{}: {why}", path.display()))?;
                Ok(Sent::All)
            }
        }
    }
}

/// The file is opened each time, so that it may be moved or removed meanwhile. One write to its end
/// is never mixed with another process's.
fn append(path: &Path, lines: &[u8]) -> io::Result<()> {
    OpenOptions::new().append(true).create(true).open(path)?.write_all(lines)
}

pub struct Collectors {
    targets: Vec<Target>,
    current: usize,
    protocol: Protocol,
    session: Option<Session>,
    refusals: u32,
}

/// A collector that restarts has forgotten this process, so each connection begins by registering.
struct Session {
    client: Client,
    speaker: Speaker,
    next_heartbeat: Option<Instant>,
}

enum Speaker {
    Current(v3::Speaker),
    Legacy(Box<legacy::Speaker>),
}

impl Collectors {
    async fn send(
        &mut self,
        tracer: &Tracer,
        reporter: Reporter<'_>,
        batch: &Bytes,
    ) -> Result<Sent, Fault> {
        let mut faults = Vec::new();
        self.session.take_if(|session| session.client.is_closed());
        for _ in 0..self.targets.len() {
            let attempt =
                tokio::time::timeout(TIMEOUT, self.attempt(tracer, reporter, batch)).await;
            match attempt.unwrap_or_else(|_| Err(format!("no answer within {TIMEOUT:?}").into())) {
                Ok(sent) => return Ok(sent),
                Err(fault) => faults.push(format!("{}: {fault}", self.targets[self.current].url)),
            }
            (self.session, self.current) = (None, (self.current + 1) % self.targets.len());
        }
        Err(faults.join("; ").into())
    }

    async fn attempt(
        &mut self,
        tracer: &Tracer,
        reporter: Reporter<'_>,
        batch: &Bytes,
    ) -> Result<Sent, Fault> {
        let Session { client, speaker, next_heartbeat } = match &mut self.session {
            Some(session) => session,
            empty => {
                let speaker = match self.protocol {
                    Protocol::V3 => Speaker::Current(v3::Speaker::default()),
                    version => Speaker::Legacy(Box::new(legacy::Speaker::new(version))),
                };
                empty.insert(Session {
                    client: self.targets[self.current].connect().await?,
                    speaker,
                    next_heartbeat: None,
                })
            }
        };
        if next_heartbeat.is_none_or(|due| due <= Instant::now()) {
            match speaker {
                Speaker::Current(speaker) => speaker.heartbeat(client, reporter).await?,
                Speaker::Legacy(speaker) => match speaker.heartbeat(client, reporter).await? {
                    Some(id) => tracer.set_instance_id(id),
                    None => return Ok(Sent::NotYet),
                },
            }
            *next_heartbeat = Some(Instant::now() + HEARTBEAT);
        }
        if batch.is_empty() {
            return Ok(Sent::All);
        } else if self.refusals >= ATTEMPTS {
            self.refusals = 0;
            return Ok(Sent::Refused);
        }
        self.refusals += 1;
        match speaker {
            Speaker::Current(speaker) => speaker.send(client, batch.clone()).await?,
            Speaker::Legacy(speaker) => speaker.send(client, reporter, batch).await?,
        }
        self.refusals = 0;
        Ok(Sent::All)
    }
}
