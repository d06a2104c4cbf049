"use strict";

// The public `Request` that a handler gets. Its getters decode the event's fields on demand.

const { Field } = require("./event-batch.js");
const { Stream } = require("./stream.js");

class Request {
  #call;

  /**
   * @param {import("./server-call.js").ServerCall} call
   * @param {import("./codecs.js").Codec} codec
   * @param {import("./stream-state.js").StreamState | undefined} stream
   */
  constructor(call, codec, stream) {
    this.#call = call;
    this.headers = codec.decodeHeaders(call.record.bytes(Field.HEADERS));
    this.body = stream
      ? new Stream(stream)
      : codec.decodeBody(call.record.bytes(Field.BODY), false);
  }

  get service() {
    return this.#call.record.text(Field.SERVICE);
  }

  get endpoint() {
    return this.#call.record.text(Field.ENDPOINT);
  }

  get scheme() {
    return this.#call.record.text(Field.SCHEME);
  }

  get caller() {
    return this.#call.record.text(Field.CALLER);
  }

  get peer() {
    return this.#call.record.text(Field.PEER);
  }

  get transportHeaders() {
    return this.#call.record.pairsAfter(Field.BAGGAGE);
  }

  get timeout() {
    return this.#call.record.time;
  }

  get signal() {
    return this.#call.signal;
  }
}

module.exports = { Request };
