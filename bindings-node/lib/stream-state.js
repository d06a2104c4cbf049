"use strict";

// Both directions of one streamed call: the queue of inbound chunks, and the loop that writes the
// outbound body with backpressure. Programs read the queue through a `Stream`.

const { setImmediate } = require("node:timers/promises");
const { chunksOf, discardBody } = require("./body.js");
const { hastenCollection, takeStaged } = require("./buffers.js");
const { TChannelError, badResponse } = require("./errors.js");

/** @typedef {Buffer | number} Chunk The bytes, or the ticket of a chunk parked in the addon. */

/** A body that never has to wait yields to the event loop after this many chunks. */
const CHUNKS_PER_TURN = 256;

class StreamState {
  /** @type {Chunk[]} */
  #chunks = [];
  /** @type {{ error?: unknown } | undefined} How the inbound body ends, after `#chunks`. */
  #inboundEnd;
  /** @type {(() => void)[]} */
  #waitingReaders = [];
  /** @type {(() => void) | undefined} */
  #wakeWriter;
  /** @type {(() => void) | undefined} Discards the body that is being written. */
  #discardOutbound;
  #finished = false;

  /**
   * @param {import("./driver.js").Driver} driver
   * @param {number} id
   * @param {import("./codecs.js").Codec} codec
   * @param {() => void} [cancel] Cancels the call. Given only on the client side.
   */
  constructor(driver, id, codec, cancel) {
    this.driver = driver;
    this.id = id;
    this.codec = codec;
    this.cancel = cancel;
    driver.streams.set(id, this);
  }

  /** @param {Chunk} chunk */
  push(chunk) {
    if (this.#inboundEnd) return this.#markTaken(this.#unpark(chunk));
    this.#chunks.push(chunk);
    this.#waitingReaders.shift()?.();
  }

  /**
   * Ends the inbound body. Only the first end counts.
   * @param {{ error?: unknown }} end
   */
  endInbound(end) {
    this.#inboundEnd ??= end;
    for (const wake of this.#waitingReaders.splice(0)) wake();
  }

  /**
   * Ends both directions, because the call has ended.
   * @param {{ error?: unknown }} end
   */
  finish(end) {
    this.#finished = true;
    this.driver.streams.delete(this.id);
    // The program may never read these. As buffers, the garbage collector can free them.
    this.#chunks = this.#chunks.map((chunk) => this.#unpark(chunk));
    this.endInbound(end);
    this.resumeWriting();
    this.#discardOutbound?.();
  }

  resumeWriting() {
    this.#wakeWriter?.();
  }

  /** Drops the rest of the inbound body. On the client side this cancels an unfinished call. */
  close() {
    const unread = this.#chunks.splice(0);
    if (unread.length > 0) this.#inboundEnd = undefined;
    this.endInbound({ error: new TChannelError("cancelled", "the stream is closed") });
    if (!this.#finished) this.cancel?.();
    for (const chunk of unread) this.#markTaken(this.#unpark(chunk));
  }

  /** @returns {Promise<Buffer | undefined>} The next chunk, or undefined at the end. */
  async read() {
    while (this.#chunks.length === 0 && !this.#inboundEnd) {
      await new Promise((wake) => this.#waitingReaders.push(() => wake(undefined)));
    }
    const first = this.#chunks.shift();
    const chunk = first === undefined ? undefined : this.#unpark(first);
    if (chunk && !this.#inboundEnd) this.#markTaken(chunk);
    if (!chunk && this.#inboundEnd && "error" in this.#inboundEnd) throw this.#inboundEnd.error;
    return chunk;
  }

  /** @param {Chunk} chunk */
  #unpark(chunk) {
    const { engine } = this.driver;
    const bytes = typeof chunk === "number" ? takeStaged(engine, engine.unparkChunk(chunk)) : chunk;
    hastenCollection(bytes.length);
    return bytes;
  }

  /** @param {Buffer} chunk */
  #markTaken(chunk) {
    this.driver.engine.taken(this.id, chunk.length);
    this.driver.scheduleFlush();
  }

  /**
   * Returns the error for an inbound body that cannot be used. A client also cancels its call.
   * @param {string} cause
   */
  invalidBody(cause) {
    if (!this.cancel) return new TChannelError("bad-request", cause);
    this.close();
    return badResponse(cause);
  }

  /**
   * Writes `body` at the pace at which the peer reads. Returns false if the call ended first.
   * @param {any} body
   */
  async writeAll(body) {
    try {
      // A web stream's reader can be cancelled during a read, which its iterator cannot.
      const reader = typeof body.getReader === "function" ? body.getReader() : undefined;
      this.#discardOutbound = () => discardBody(reader ?? body);
      if (this.#finished) this.#discardOutbound();
      let count = 0;
      for await (const item of chunksOf(body, reader)) {
        if (this.#finished) break;
        const chunk = this.codec.encodeItem?.(item) ?? "";
        const bytes = typeof chunk === "string" ? Buffer.from(chunk) : chunk;
        hastenCollection(bytes.length);
        const hasRoom = this.driver.commands.submit().write(this.id, bytes);
        this.driver.scheduleFlush();
        if (!hasRoom) await new Promise((wake) => (this.#wakeWriter = () => wake(undefined)));
        else if (++count % CHUNKS_PER_TURN === 0) await setImmediate();
        if (this.#finished) break;
      }
    } catch (error) {
      if (this.#finished) return false;
      this.#discardOutbound?.();
      throw error;
    } finally {
      // The body may be this call's own `Stream`, which the closure would keep alive.
      this.#discardOutbound = undefined;
    }
    return !this.#finished;
  }
}

module.exports = { StreamState };
