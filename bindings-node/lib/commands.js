"use strict";

// Gathers calls and responses in one buffer for `src/commands.rs`, which gives the layout. Each
// crossing into the addon costs more than the engine's own work on a small call.

const { fromNumber } = require("./error.js");

/** @typedef {import("./codecs.js").Data} Data */
/** @typedef {import("./outbound.js").Outbound} Outbound */

const RESPOND = 1;
const RESPOND_FAILED = 2;
const CALL = 3;
const STREAM = 4;
const START_RESPONSE = 5;
const ONEWAY = 6;
const ABSENT = 0xffffffff;
/** Stands for a time that is not given. */
const NO_TIME = -Number.MAX_VALUE;
const HEADER_LENGTH = 24;
const CAPACITY = 64 * 1024;
/** Longer arguments go to the addon as they are, which saves a copy. */
const MAX_INLINE = 16 * 1024;

/**
 * At least the bytes that `data` takes.
 * @param {Data} data
 */
const bound = (data) => (typeof data === "string" ? 3 * data.length : (data?.length ?? 0));

/** @param {Data} data */
const asBytes = (data) => (typeof data === "string" ? Buffer.from(data) : data);

/**
 * Fields in the form that a command has them.
 * @param {Data[]} fields
 */
function encodeFields(fields) {
  const buffer = Buffer.allocUnsafe(fields.reduce((sum, field) => sum + 4 + bound(field), 0));
  let end = 0;
  for (const field of fields) end = putField(buffer, end, field);
  return buffer.subarray(0, end);
}

/**
 * Returns where the field ends.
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
 * What a call inherits from a request that its engine cannot look up.
 * @param {Uint8Array} tracing
 * @param {Uint8Array} baggage
 * @param {boolean} cancelled
 * @param {number} [timeLeft]
 */
function encodeInherited(tracing, baggage, cancelled, timeLeft = NO_TIME) {
  const buffer = Buffer.allocUnsafe(tracing.length + 9 + baggage.length);
  buffer.set(tracing);
  buffer.set(baggage, tracing.length + 9);
  buffer.writeDoubleLE(timeLeft, buffer.writeUInt8(Number(cancelled), tracing.length));
  return buffer;
}

class Commands {
  #engine;
  #buffer = Buffer.allocUnsafeSlow(CAPACITY);
  #view = new DataView(this.#buffer.buffer);
  #end = 0;
  /** @type {Outbound[]} */
  #calls = [];

  /** @param {import("./native.js").Engine} engine */
  constructor(engine) {
    this.#engine = engine;
  }

  /**
   * @param {Outbound} call Learns its id when the batch is submitted.
   * @param {number} parent
   * @param {number | undefined} timeout
   * @param {Data} headers
   * @param {Data} body
   * @param {Buffer} fields Scheme, service, endpoint, peer, caller, inherited, span, retry limit,
   *   transport headers.
   * @param {number} count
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
   * @param {boolean} [open] The response goes on as a stream.
   */
  respond(request, ok, headers, body, transport, open) {
    const kind = open ? START_RESPONSE : ok ? RESPOND : RESPOND_FAILED;
    const fields = transport && encodeFields(transport);
    this.#add(kind, request, 0, headers, body, fields, transport?.length ?? 0, undefined);
  }

  /**
   * Hands the batch to the engine, and returns that for whatever must follow it.
   * @param {[Uint8Array | undefined, Uint8Array | undefined]} [lastArgs]
   */
  submit(lastArgs) {
    if (this.#end > 0) {
      const [calls, length] = [this.#calls, this.#end];
      [this.#calls, this.#end] = [[], 0];
      const refusals = this.#engine.submit(this.#buffer, length, lastArgs?.[0], lastArgs?.[1]);
      // The ids have taken the batch's place; a refused call has its error's number, negated.
      for (let index = 0, refused = 0; index < calls.length; index++) {
        const id = this.#view.getFloat64(8 * index, true);
        if (id > 0) calls[index].start(id);
        else calls[index].refuse(fromNumber(-id, refusals[refused++]));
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
   * @param {Outbound | undefined} call
   */
  #add(kind, id, time, headers, body, fields, count, call) {
    const argsLength = bound(headers) + bound(body);
    const inline = argsLength <= MAX_INLINE;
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

module.exports = { Commands, encodeFields, encodeInherited };
