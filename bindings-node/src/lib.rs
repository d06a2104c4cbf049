//! The engine in JavaScript's types. `lib/driver.js` runs it, and `lib/native.js` describes it.
//!
//! Bytes leave in two steps: a method stages them and returns their length, and `take` copies them
//! to a `Buffer` that JavaScript has allocated. That is far cheaper than a `Buffer` made here, and
//! leaves the collector nothing to finalize.
//!
//! Every exported function, method and constructor has `#[napi(catch_unwind)]`, which turns a panic
//! into a thrown `Error`. Without it a panic aborts the process. `test/panic-guard.test.mjs` fails
//! for an export that lacks the attribute.

mod commands;
pub mod headers;
mod records;
mod tape;
pub mod thrift;
pub mod tracing;

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, Bytes};
use napi::bindgen_prelude::{ArrayBuffer, BufferSlice};
use napi_derive::napi;
use tchannel_core::{
    Address, Args, CallId, Channel, Config, ConnectionId, Error, ErrorCode, LookupId, Name,
    Payload, RequestId, StreamId, duration_from, socket_address,
};

use self::records::Records;

const MILLISECOND: Duration = Duration::from_millis(1);

/// Thrown with the error code's name as its `code`.
type Result<T> = napi::Result<T, &'static str>;

fn thrown(error: Error) -> napi::Error<&'static str> {
    napi::Error::new(error.code().name(), error)
}

fn millis(name: &str, value: f64) -> std::result::Result<Duration, Error> {
    duration_from(name, value, MILLISECOND)
}

fn names(peers: Vec<String>) -> Vec<Name> {
    peers.into_iter().map(Into::into).collect()
}

fn timeout_of(value: Option<f64>) -> Result<Option<Duration>> {
    value.map(|value| millis("timeout", value).map_err(thrown)).transpose()
}

#[napi(object, object_from_js = false)]
pub struct ListenAddress {
    pub host: String,
    pub port: u16,
}

#[napi(catch_unwind)]
pub fn listen_address(address: String) -> Result<ListenAddress> {
    let Address { host, port } = Address::to_listen_on(&address).map_err(thrown)?;
    Ok(ListenAddress { host, port })
}

#[napi(catch_unwind)]
pub fn printable(text: String) -> String {
    tchannel_core::text::printable(&text).into_owned()
}

/// Frees the memory of `buffer` now, and not when it is collected.
#[napi(catch_unwind)]
pub fn detach(buffer: ArrayBuffer<'_>) {
    _ = buffer.detach();
}

#[napi(catch_unwind)]
pub fn error_names() -> HashMap<String, u32> {
    ErrorCode::ALL.iter().map(|code| (code.name().into(), code.number().into())).collect()
}

#[napi(catch_unwind)]
pub fn passed_on_errors() -> Vec<u16> {
    ErrorCode::ALL.into_iter().filter(|code| code.is_passed_on()).map(ErrorCode::number).collect()
}

/// One channel's state machine. Ids are JavaScript numbers, which hold them exactly.
#[napi]
pub struct Engine {
    channel: Channel,
    records: Records,
    staged: Payload,
    /// When the driver's timer is set to fire.
    armed: Option<Instant>,
}

#[napi]
impl Engine {
    #[napi(constructor, catch_unwind)]
    pub fn new(
        name: String,
        node_version: String,
        peers: Vec<String>,
        tls: bool,
        numbers: HashMap<String, f64>,
        texts: HashMap<String, String>,
    ) -> Result<Self> {
        let mut config = Config::new(&name);
        (config.language, config.language_version) = ("node".into(), node_version);
        (config.peers, config.tls) = (names(peers), tls);
        config.seed = RandomState::new().hash_one(&name);
        numbers
            .iter()
            .try_for_each(|(name, value)| config.set_number(name, *value, MILLISECOND))
            .map_err(thrown)?;
        texts.iter().try_for_each(|(name, value)| config.set_text(name, value)).map_err(thrown)?;
        config.tracer = tchannel_reporter::tracer_for(&name);
        let channel = Channel::new(config).map_err(thrown)?;
        Ok(Self { channel, records: Records::default(), staged: Payload::default(), armed: None })
    }

    #[napi(catch_unwind)]
    pub fn register(
        &mut self,
        service: Option<String>,
        scheme: String,
        endpoint: Option<String>,
        streamed: bool,
    ) -> Result<u32> {
        let (service, scheme) = (service.as_deref(), scheme.as_str().into());
        let registered = match endpoint.as_deref() {
            Some(endpoint) if streamed => self.channel.register_stream(service, scheme, endpoint),
            endpoint => self.channel.register(service, endpoint.map(|endpoint| (scheme, endpoint))),
        };
        Ok(registered.map_err(thrown)?.0)
    }

    #[napi(catch_unwind)]
    pub fn publish(&mut self, service: Option<String>, idl: &thrift::Idl) {
        self.channel.publish(service.as_deref(), &idl.schema);
    }

    #[napi(catch_unwind)]
    pub fn max_thrift_depth(&self) -> u32 {
        self.channel.config().max_thrift_depth as u32
    }

    #[napi(catch_unwind)]
    pub fn max_message_bytes(&self) -> f64 {
        self.channel.config().max_message_bytes as f64
    }

    #[napi(catch_unwind)]
    pub fn listening(&mut self, address: String) -> Result<String> {
        let address = socket_address(&address).map_err(thrown)?;
        self.channel.handle_listening(address);
        Ok(Address::from(address).to_string())
    }

    #[napi(catch_unwind)]
    pub fn accepted(&mut self, local: String, remote: String) -> Result<f64> {
        let [local, remote] = [local, remote].map(|end| socket_address(&end).map_err(thrown));
        Ok(self.channel.handle_accepted(Instant::now(), local?, remote?).0 as f64)
    }

    #[napi(catch_unwind)]
    pub fn connected(&mut self, connection: i64, local: String) -> Result<()> {
        self.channel.handle_connected(
            Instant::now(),
            ConnectionId(connection as u64),
            socket_address(&local).map_err(thrown)?,
        );
        Ok(())
    }

    #[napi(catch_unwind)]
    pub fn closed(&mut self, connection: i64, cause: Option<String>) {
        self.channel.handle_closed(
            Instant::now(),
            ConnectionId(connection as u64),
            cause.as_deref(),
        );
    }

    #[napi(catch_unwind)]
    pub fn read(&mut self, connection: i64, data: &[u8]) {
        self.channel.handle_read(
            Instant::now(),
            ConnectionId(connection as u64),
            Bytes::copy_from_slice(data),
        );
    }

    /// Runs the first `len` bytes of `batch`, and overwrites them with a double for each call: its
    /// id, or its error's number negated. Returns the messages of those errors.
    #[napi(catch_unwind)]
    pub fn submit(
        &mut self,
        mut batch: BufferSlice<'_>,
        len: u32,
        headers: Option<&[u8]>,
        body: Option<&[u8]>,
    ) -> Vec<String> {
        // JavaScript may change a buffer once it has passed it in, so the engine gets copies.
        let copy = |bytes: Option<&[u8]>| bytes.map(Bytes::copy_from_slice).unwrap_or_default();
        let last_args = headers
            .or(body)
            .map(|_| Args { headers: copy(headers).into(), body: copy(body).into() });
        let started =
            commands::run(&mut self.channel, copy(Some(&batch[..len as usize])), last_args);
        let mut into = &mut batch[..];
        for call in &started {
            into.put_f64_le(
                call.as_ref().map_or_else(|e| -f64::from(e.code().number()), |id| id.0 as f64),
            );
        }
        started.iter().filter_map(|call| call.as_ref().err()).map(Error::to_string).collect()
    }

    #[napi(catch_unwind)]
    pub fn ping(&mut self, peer: Option<String>, timeout: Option<f64>) -> Result<f64> {
        let started = self.channel.ping(Instant::now(), peer.map(Into::into), timeout_of(timeout)?);
        Ok(started.map_err(thrown)?.0 as f64)
    }

    #[napi(catch_unwind)]
    pub fn handshake_timeout(&self) -> f64 {
        self.channel.config().handshake_timeout.div_duration_f64(MILLISECOND)
    }

    #[napi(catch_unwind)]
    pub fn set_peers(&mut self, service: Option<String>, peers: Vec<String>) -> Result<()> {
        self.channel.set_peers(Instant::now(), service.as_deref(), &names(peers)).map_err(thrown)
    }

    #[napi(catch_unwind)]
    pub fn found(&mut self, lookup: i64, answer: Option<&[u8]>, error: Option<String>) {
        let answer = answer.ok_or(error.as_deref().unwrap_or_default());
        self.channel.handle_lookup(Instant::now(), LookupId(lookup as u64), answer);
    }

    #[napi(catch_unwind)]
    pub fn advertise(
        &mut self,
        service: Option<String>,
        routers: Vec<String>,
        timeout: Option<f64>,
    ) -> Result<f64> {
        let started = self.channel.advertise(
            Instant::now(),
            service.as_deref(),
            &names(routers),
            timeout_of(timeout)?,
        );
        Ok(started.map_err(thrown)?.0 as f64)
    }

    #[napi(catch_unwind)]
    pub fn unadvertise(&mut self, service: Option<String>, timeout: Option<f64>) -> Result<f64> {
        let started =
            self.channel.unadvertise(Instant::now(), service.as_deref(), timeout_of(timeout)?);
        Ok(started.map_err(thrown)?.0 as f64)
    }

    #[napi(catch_unwind)]
    pub fn discover(&mut self, service: String, timeout: Option<f64>) -> Result<f64> {
        Ok(self.channel.discover(Instant::now(), &service, timeout_of(timeout)?).map_err(thrown)?.0
            as f64)
    }

    #[napi(catch_unwind)]
    pub fn stats(&self) -> String {
        self.channel.stats().to_json(MILLISECOND)
    }

    #[napi(catch_unwind)]
    pub fn metrics(&self) -> String {
        self.channel.stats().to_prometheus()
    }

    #[napi(catch_unwind)]
    pub fn cancel(&mut self, call: i64) {
        self.channel.cancel(Instant::now(), CallId(call as u64));
    }

    #[napi(catch_unwind)]
    pub fn write(&mut self, stream: i64, chunk: &[u8]) -> bool {
        let chunk = Bytes::copy_from_slice(chunk).into();
        self.channel.write(Instant::now(), StreamId(stream as u64), chunk)
    }

    #[napi(catch_unwind)]
    pub fn finish(&mut self, stream: i64) {
        self.channel.finish(Instant::now(), StreamId(stream as u64));
    }

    /// Stages a parked chunk.
    #[napi(catch_unwind)]
    pub fn claim(&mut self, ticket: u32) -> f64 {
        self.staged = self.records.claim(ticket);
        self.staged.len() as f64
    }

    #[napi(catch_unwind)]
    pub fn taken(&mut self, stream: i64, len: u32) {
        self.channel.taken(Instant::now(), StreamId(stream as u64), len as usize);
    }

    /// A code that the engine does not know is an unexpected error.
    #[napi(catch_unwind)]
    pub fn fail(&mut self, request: i64, code: String, message: String) {
        let code = ErrorCode::from_name(&code).unwrap_or(ErrorCode::Unexpected);
        self.channel.fail(Instant::now(), RequestId(request as u64), code.with(message));
    }

    /// Returns the line to log, to which the caller adds the stack.
    #[napi(catch_unwind)]
    pub fn handler_failed(
        &mut self,
        request: i64,
        service: String,
        endpoint: String,
        cause: String,
    ) -> String {
        let error = Error::handler_failed(&service, &endpoint, cause);
        self.channel.fail(Instant::now(), RequestId(request as u64), error.clone());
        error.to_string()
    }

    #[napi(catch_unwind)]
    pub fn close(&mut self, timeout: Option<f64>) -> Result<()> {
        self.channel.close(Instant::now(), timeout_of(timeout)?);
        Ok(())
    }

    /// Stages a batch of event records.
    #[napi(catch_unwind)]
    pub fn events(&mut self) -> f64 {
        self.staged = self.records.next_batch(&mut self.channel);
        self.staged.len() as f64
    }

    #[napi(catch_unwind)]
    pub fn wants_write(&self) -> bool {
        self.channel.wants_write()
    }

    /// The next connection with something to write, or 0.
    #[napi(catch_unwind)]
    pub fn writable(&mut self) -> f64 {
        self.channel.poll_writable().map_or(0, |id| id.0) as f64
    }

    /// Stages the connection's next write.
    #[napi(catch_unwind)]
    pub fn output(&mut self, connection: i64) -> f64 {
        let output = self.channel.poll_output(Instant::now(), ConnectionId(connection as u64));
        self.staged = output.map(mem::take).unwrap_or_default();
        self.staged.len() as f64
    }

    #[napi(catch_unwind)]
    pub fn has_output(&mut self, connection: i64) -> bool {
        self.channel.poll_output(Instant::now(), ConnectionId(connection as u64)).is_some()
    }

    #[napi(catch_unwind)]
    pub fn take(&mut self, mut into: BufferSlice<'_>) {
        mem::take(&mut self.staged).copy_to_slice(&mut into);
    }

    /// The milliseconds until `expire` is due, if that is earlier than the last time given.
    #[napi(catch_unwind)]
    pub fn earlier_timeout(&mut self) -> Option<f64> {
        let due = self
            .channel
            .poll_timeout()
            .filter(|due| self.armed.is_none_or(|armed| *due < armed))?;
        self.armed = Some(due);
        Some(due.saturating_duration_since(Instant::now()).as_secs_f64() * 1000.0)
    }

    #[napi(catch_unwind)]
    pub fn expire(&mut self) {
        self.armed = None;
        self.channel.handle_timeout(Instant::now());
    }
}
