//! Writes the request body of a streamed call.

use std::time::Instant;

use super::Client;
use super::call::{Body, Kind};
use crate::channel::context::Context;
use crate::channel::deps::Deps;
use crate::channel::event::Event;
use crate::channel::stream::frame_chunk;
use crate::{CallId, Payload};

impl Client {
    /// Adds a chunk to the body. Returns false if the writer must wait before the next.
    pub fn write(&mut self, deps: &mut Deps, now: Instant, id: CallId, chunk: Payload) -> bool {
        let Some(call) = self.calls.get_mut(id) else { return false };
        let (Kind::Call { scheme, .. }, address) = (&call.kind, call.wire_address()) else {
            return false;
        };
        let chunk = match frame_chunk(&deps.cx.config, scheme, chunk) {
            Ok(chunk) => chunk,
            Err(why) => {
                self.abort(deps, now, id, why);
                return false;
            }
        };
        match (&mut call.body, address) {
            (Body::Streamed(upload), _) if upload.is_finished() => {}
            (Body::Streamed(upload), None) => upload.keep_for_later(chunk),
            (Body::Streamed(_), Some((connection, stream))) => {
                let Some(link) = deps.conns.link_mut(connection) else { return false };
                if let Some(wire) = link.wire_mut() {
                    wire.write_request(stream, Some(chunk));
                }
                return link.has_room_for(id.into(), deps.cx.stream_window());
            }
            _ => {}
        }
        false
    }

    /// Ends the body.
    pub fn finish(&mut self, deps: &mut Deps, id: CallId) {
        let Some(call) = self.calls.get_mut(id) else { return };
        if let Body::Streamed(upload) = &mut call.body
            && upload.finish()
            && let Some((connection, stream)) = call.wire_address()
            && let Some(wire) = deps.conns.wire_mut(connection)
        {
            wire.write_request(stream, None);
        }
    }

    /// Tells the writer of a streamed call to go on, if the call has just got its connection.
    pub(super) fn wake_writer(&self, cx: &mut Context, id: CallId) {
        if let Some(call) = self.calls.get(id)
            && matches!(&call.body, Body::Streamed(upload) if !upload.is_finished())
            && call.wire_address().is_some()
        {
            cx.events.push_back(Event::Writable(id.into()));
        }
    }
}
