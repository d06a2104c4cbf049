"use strict";

// Bodies of unknown length.

const { setImmediate } = require("node:timers/promises");
const { isUint8Array } = require("node:util").types;
const { TChannelError, fromNumber } = require("./error.js");
const { addon, take } = require("./native.js");

/** @typedef {Buffer | number} Chunk Its bytes, or the ticket of one that the addon has parked. */

/** A body that never waits gives the event loop a turn after this many chunks. */
const CHUNKS_PER_TURN = 256;
const UNEXPECTED = addon.errorNames().unexpected;

const MIB = 2 ** 20;
let uncollected = 0;

/**
 * V8 collects dead buffers only once the young ones add up to 32 MiB, which would be most of a
 * streaming process's memory. A buffer that is never touched counts towards that and takes none, so
 * this brings the minor collection forward to every 2 MiB.
 * @param {number} length Of a chunk.
 */
function hastenCollection(length) {
  if ((uncollected += length) < 2 * MIB) return;
  uncollected = 0;
  // glibc would put a smaller one in its heap, and later touch all of that room for other buffers.
  Buffer.allocUnsafeSlow(33 * MIB);
}

/** What the driver holds of a streamed call or request. */
class Flow {
  /** @type {Chunk[]} */
  #chunks = [];
  /** @type {{ error?: unknown } | undefined} Follows the chunks. */
  #end;
  /** @type {(() => void)[]} */
  #readers = [];
  /** @type {(() => void) | undefined} */
  #writer;
  /** @type {(() => void) | undefined} Stops what is being written. */
  #release;
  #over = false;

  /**
   * @param {import("./driver.js").Driver} driver
   * @param {number} id
   * @param {import("./codecs.js").Codec} codec
   * @param {() => void} [cancel] Given for a call.
   */
  constructor(driver, id, codec, cancel) {
    this.driver = driver;
    this.id = id;
    this.codec = codec;
    this.cancel = cancel;
    driver.flows.set(id, this);
  }

  /** @param {Chunk} chunk */
  push(chunk) {
    if (this.#end) return this.#taken(this.#claim(chunk));
    this.#chunks.push(chunk);
    this.#readers.shift()?.();
  }

  /**
   * Ends the inbound body. Only the first end counts.
   * @param {{ error?: unknown }} end
   */
  stop(end) {
    this.#end ??= end;
    for (const wake of this.#readers.splice(0)) wake();
  }

  /**
   * The call or the request has ended.
   * @param {{ error?: unknown }} end
   */
  finish(end) {
    this.#over = true;
    this.driver.flows.delete(this.id);
    // These may never be read, and are then the collector's to free.
    this.#chunks = this.#chunks.map((chunk) => this.#claim(chunk));
    this.stop(end);
    this.resume();
    this.#release?.();
  }

  resume() {
    this.#writer?.();
  }

  /** The program will read no more. */
  close() {
    const unread = this.#chunks.splice(0);
    if (unread.length > 0) this.#end = undefined;
    this.stop({ error: new TChannelError("cancelled", "the stream is closed") });
    if (!this.#over) this.cancel?.();
    for (const chunk of unread) this.#taken(this.#claim(chunk));
  }

  /** @returns {Promise<Buffer | undefined>} */
  async next() {
    while (this.#chunks.length === 0 && !this.#end) {
      await new Promise((wake) => this.#readers.push(() => wake(undefined)));
    }
    const first = this.#chunks.shift();
    const chunk = first === undefined ? undefined : this.#claim(first);
    if (chunk && !this.#end) this.#taken(chunk);
    if (!chunk && this.#end && "error" in this.#end) throw this.#end.error;
    return chunk;
  }

  /** @param {Chunk} chunk */
  #claim(chunk) {
    const { engine } = this.driver;
    const bytes = typeof chunk === "number" ? take(engine, engine.claim(chunk)) : chunk;
    hastenCollection(bytes.length);
    return bytes;
  }

  /** @param {Buffer} chunk */
  #taken(chunk) {
    this.driver.engine.taken(this.id, chunk.length);
    this.driver.schedule();
  }

  /**
   * The error for a body that cannot be read.
   * @param {string} cause
   */
  invalid(cause) {
    if (!this.cancel) return new TChannelError("bad-request", cause);
    this.close();
    return fromNumber(UNEXPECTED, `bad response: ${cause}`);
  }

  /**
   * Writes `body` as the peer takes it. Gives false if the stream ended first.
   * @param {any} body
   */
  async writeAll(body) {
    try {
      // A stream's iterator would notice the end only when its next chunk comes.
      const reader = typeof body.getReader === "function" ? body.getReader() : undefined;
      this.#release = () => discard(reader ?? body);
      if (this.#over) this.#release();
      let count = 0;
      for await (const item of chunksOf(body, reader)) {
        if (this.#over) break;
        const chunk = this.codec.encodeItem?.(item) ?? "";
        const bytes = typeof chunk === "string" ? Buffer.from(chunk) : chunk;
        hastenCollection(bytes.length);
        const hasRoom = this.driver.commands.submit().write(this.id, bytes);
        this.driver.schedule();
        if (!hasRoom) await new Promise((wake) => (this.#writer = () => wake(undefined)));
        else if (++count % CHUNKS_PER_TURN === 0) await setImmediate();
        if (this.#over) break;
      }
    } catch (error) {
      if (this.#over) return false;
      this.#release?.();
      throw error;
    } finally {
      // It refers to the Stream, which could then never be collected.
      this.#release = undefined;
    }
    return !this.#over;
  }
}

/** @type {FinalizationRegistry<Flow>} */
const dropped = new FinalizationRegistry((flow) => flow.close());

/** `index.d.ts` describes it. */
class Stream {
  #flow;

  /** @param {Flow} flow */
  constructor(flow) {
    this.#flow = flow;
    dropped.register(this, flow);
  }

  [Symbol.asyncIterator]() {
    return this;
  }

  async next() {
    const chunk = await this.#flow.next();
    if (!chunk) return { done: true, value: undefined };
    try {
      return { done: false, value: this.#flow.codec.decodeItem?.(chunk) ?? chunk };
    } catch (error) {
      throw this.#flow.invalid(/** @type {Error} */ (error).message);
    }
  }

  async return() {
    this.#flow.close();
    return { done: true, value: undefined };
  }

  async [Symbol.asyncDispose]() {
    this.#flow.close();
  }

  async bytes(limit = this.#flow.driver.engine.maxMessageBytes()) {
    const chunks = [];
    for (let length = 0, chunk; (chunk = await this.#flow.next()); chunks.push(chunk)) {
      if ((length += chunk.length) > limit) {
        throw this.#flow.invalid(`the body is longer than ${limit} bytes`);
      }
    }
    return Buffer.concat(chunks);
  }
}

/**
 * @param {any} body
 * @param {any} reader Its reader, if it is a web stream.
 */
function chunksOf(body, reader) {
  if (reader) return { [Symbol.asyncIterator]: () => ({ next: () => reader.read() }) };
  return isInboundRequest(body) ? body.iterator({ destroyOnReturn: false }) : body;
}

/**
 * Whether `body` is a request to a `node:http` server, which could not be answered once destroyed.
 * @param {any} body
 */
const isInboundRequest = (body) => typeof body.method === "string" && "socket" in body;

/**
 * Releases what a body that will not be sent holds, such as a file.
 * @param {any} body
 */
function discard(body) {
  const ignore = () => {};
  if (body instanceof Stream) body.return();
  else if (typeof body?.cancel === "function" && (body.getReader ?? body.releaseLock))
    body.cancel().catch(ignore);
  else if (typeof body?.destroy === "function" && !isInboundRequest(body))
    body.on?.("error", ignore).destroy();
}

/**
 * Whether `body` is made of chunks or items, and is not a single one.
 * @param {any} body
 * @param {import("./codecs.js").Codec} codec
 */
function isStream(body, codec) {
  if (typeof body !== "object" || body === null) return false;
  if (Symbol.asyncIterator in body) return true;
  // An array may be an item.
  return Symbol.iterator in body && (codec.hasItems ? "next" in body : !isUint8Array(body));
}

module.exports = { Flow, Stream, discard, isStream };
