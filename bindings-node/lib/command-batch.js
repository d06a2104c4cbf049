"use strict";

// Batches calls and responses in one buffer, because a call into the addon costs more than the
// engine's own work on a small message. `src/command_batch.rs` documents the layout.

const { errorFromNumber } = require("./errors.js");

/** @typedef {import("./codecs.js").Data} Data */
/** @typedef {import("./client-call.js").ClientCall} ClientCall */

const RESPOND = 1;
const RESPOND_FAILED = 2;
const CALL = 3;
const STREAM = 4;
const START_RESPONSE = 5;
const ONEWAY = 6;
const RequestState = /** @type {const} */ ({ RUNNING: 0, ANSWERED: 1, CANCELLED: 2 });
const ABSENT = 0xffffffff;
/** Stands for a time that is not given. */
const NO_TIME = -Number.MAX_VALUE;
const HEADER_LENGTH = 24;
const CAPACITY = 64 * 1024;
/** Longer headers and bodies are passed beside the batch, which saves a copy. */
const MAX_INLINE_LENGTH = 16 * 1024;

/**
 * An upper bound. One UTF-16 unit takes up to three bytes of UTF-8.
 * @param {Data} data
 */
const maxByteLength = (data) => (typeof data === "string" ? 3 * data.length : (data?.length ?? 0));

/** @param {Data} data */
const asBytes = (data) => (typeof data === "string" ? Buffer.from(data) : data);

/**
 * Encodes each field as `length:4 bytes`.
 * @param {Data[]} fields
 */
function encodeFields(fields) {
  const buffer = Buffer.allocUnsafe(
    fields.reduce((sum, field) => sum + 4 + maxByteLength(field), 0),
  );
  let end = 0;
  for (const field of fields) end = putField(buffer, end, field);
  return buffer.subarray(0, end);
}

/**
 * Writes one field at the offset `at`, and returns the offset after it.
 * @param {Buffer} buffer
 * @param {number} at
 * @param {Data} data
 */
function putField(buffer, at, data) {
  if (data === undefined) return buffer.writeUInt32LE(ABSENT, at);
  let length = data.length;
  if (typeof data === "string") length = buffer.write(data, at + 4);
  else if (length > 0) buffer.set(data, at + 4);
  return buffer.writeUInt32LE(length, at) + length;
}

/**
 * Encodes a parent request that the engine cannot find by id.
 * @param {Uint8Array} tracing
 * @param {Uint8Array} baggage
 * @param {number} state A `RequestState`.
 * @param {number} [timeLeft]
 */
function encodeParent(tracing, baggage, state, timeLeft = NO_TIME) {
  const buffer = Buffer.allocUnsafe(tracing.length + 9 + baggage.length);
  buffer.set(tracing);
  buffer.set(baggage, tracing.length + 9);
  buffer.writeDoubleLE(timeLeft, buffer.writeUInt8(state, tracing.length));
  return buffer;
}

class CommandBatch {
  #engine;
  #buffer = Buffer.allocUnsafeSlow(CAPACITY);
  #view = new DataView(this.#buffer.buffer);
  #end = 0;
  /** @type {ClientCall[]} */
  #calls = [];

  /** @param {import("./addon.js").Engine} engine */
  constructor(engine) {
    this.#engine = engine;
  }

  /**
   * @param {ClientCall} call Is started or failed when the batch is submitted.
   * @param {number} parent The id of a running request of this engine, or 0.
   * @param {number | undefined} timeout
   * @param {Data} headers
   * @param {Data} body
   * @param {Buffer} fields Scheme, service, endpoint, peer, caller, parent, span, retry limit,
   *   routing options, transport headers.
   * @param {number} count How many fields `fields` holds.
   */
  call(call, parent, timeout, headers, body, fields, count) {
    this.#add(
      call.streamed ? STREAM : call.oneway ? ONEWAY : CALL,
      parent,
      timeout ?? NO_TIME,
      headers,
      body,
      fields,
      count,
      call,
    );
  }

  /**
   * @param {number} request
   * @param {boolean} ok
   * @param {Data} headers
   * @param {Data} body
   * @param {string[] | undefined} transport
   * @param {boolean} [streamed] The body follows in chunks.
   */
  respond(request, ok, headers, body, transport, streamed) {
    const kind = streamed ? START_RESPONSE : ok ? RESPOND : RESPOND_FAILED;
    const fields = transport && encodeFields(transport);
    this.#add(kind, request, 0, headers, body, fields, transport?.length ?? 0, undefined);
  }

  /**
   * Hands the batch to the engine. Returns the engine, for an operation that must not overtake the
   * batched commands.
   * @param {[Uint8Array | undefined, Uint8Array | undefined]} [lastArgs]
   */
  submit(lastArgs) {
    if (this.#end > 0) {
      const [calls, length] = [this.#calls, this.#end];
      [this.#calls, this.#end] = [[], 0];
      const refusals = this.#engine.submit(this.#buffer, length, lastArgs?.[0], lastArgs?.[1]);
      // The buffer now holds each call's id, or the negated error number of a refused call.
      for (let index = 0, refused = 0; index < calls.length; index++) {
        const id = this.#view.getFloat64(8 * index, true);
        if (id > 0) calls[index].start(id);
        else calls[index].fail(errorFromNumber(-id, refusals[refused++]));
      }
    }
    return this.#engine;
  }

  /**
   * @param {number} kind
   * @param {number} id
   * @param {number} time
   * @param {Data} headers
   * @param {Data} body
   * @param {Buffer | undefined} fields
   * @param {number} count
   * @param {ClientCall | undefined} call
   */
  #add(kind, id, time, headers, body, fields, count, call) {
    const argsLength = maxByteLength(headers) + maxByteLength(body);
    const inline = argsLength <= MAX_INLINE_LENGTH;
    const size = HEADER_LENGTH + 8 + (inline ? argsLength : 0) + (fields?.length ?? 0);
    if (this.#end + size > this.#buffer.length) this.submit();
    if (size > this.#buffer.length) {
      this.#buffer = Buffer.allocUnsafeSlow(size);
      this.#view = new DataView(this.#buffer.buffer);
    }

    const buffer = this.#buffer;
    let at = this.#end;
    this.#view.setUint32(at, kind, true);
    this.#view.setUint32(at + 4, 2 + count, true);
    this.#view.setFloat64(at + 8, id, true);
    this.#view.setFloat64(at + 16, time, true);
    at = putField(buffer, at + HEADER_LENGTH, inline ? headers : undefined);
    at = putField(buffer, at, inline ? body : undefined);
    if (fields) buffer.set(fields, at);
    this.#end = at + (fields?.length ?? 0);
    if (call) this.#calls.push(call);
    if (!inline) this.submit([asBytes(headers), asBytes(body)]);
  }
}

module.exports = { CommandBatch, RequestState, encodeFields, encodeParent };
