"use strict";

// A call or a ping that waits for its outcome.

const { fromNumber } = require("./error.js");
const { Field } = require("./records.js");
const { Flow, Stream } = require("./stream.js");

/**
 * The calls that each signal cancels. Node warns of a leak at a signal's eleventh listener, so all
 * its calls share one.
 * @type {WeakMap<AbortSignal, Set<Outbound>>}
 */
const followers = new WeakMap();

/** @param {AbortSignal} signal */
function followersOf(signal) {
  const known = followers.get(signal);
  if (known) return known;
  /** @type {Set<Outbound>} */
  const calls = new Set();
  followers.set(signal, calls);
  signal.addEventListener("abort", () => calls.forEach((call) => call.cancel(signal.reason)), {
    once: true,
  });
  return calls;
}

const COMPLETE = {};

class Outbound {
  #driver;
  /** Known once the call is submitted. */
  #id = 0;
  #codec;
  #resolve;
  #reject;
  /** @type {AbortSignal[] | undefined} */
  #signals;
  /** @type {{ cause: unknown } | undefined} */
  #aborted;
  /** @type {Flow | undefined} */
  #flow;
  /** @type {{ error: unknown } | undefined} What the request's body threw. */
  #failure;
  streamed = false;

  get oneway() {
    return this.#codec.oneway;
  }

  /**
   * @param {import("./driver.js").Driver} driver
   * @param {import("./codecs.js").Codec} codec
   * @param {(response: import("../index.js").Response<any, any>) => void} resolve
   * @param {(error: unknown) => void} reject
   */
  constructor(driver, codec, resolve, reject) {
    this.#driver = driver;
    this.#codec = codec;
    this.#resolve = resolve;
    this.#reject = reject;
    driver.schedule();
  }

  /** @param {number} id */
  start(id) {
    this.#id = id;
    this.#driver.calls.set(id, this);
  }

  /**
   * Sends the rest of a streamed call's body, if the call has started.
   * @param {unknown} body
   */
  async upload(body) {
    if (this.#id === 0) return;
    const flow = new Flow(this.#driver, this.#id, this.#codec, () => this.cancel(undefined));
    this.#flow = flow;
    try {
      if (body === undefined || (await flow.writeAll(body))) this.#driver.engine.finish(this.#id);
      this.#driver.schedule();
    } catch (error) {
      this.#failure = { error };
      this.cancel(error);
    }
  }

  /** @param {Error} error */
  refuse(error) {
    const end = this.#failure ?? { error };
    this.#end(end);
    this.#reject(end.error);
  }

  /** @param {AbortSignal} signal */
  follow(signal) {
    (this.#signals ??= []).push(signal);
    followersOf(signal).add(this);
  }

  /** @param {unknown} cause */
  cancel(cause) {
    this.#aborted ??= { cause };
    this.#driver.commands.submit();
    this.#driver.engine.cancel(this.#id);
    this.#driver.schedule();
  }

  /** @param {import("./records.js").EventRecord} record */
  succeed(record) {
    // After a head this only ends the stream, which over TTHeader may be with an application error.
    const thrown = !this.#flow || record.code !== 0 ? this.#deliver(record, undefined) : undefined;
    this.#end(thrown ?? COMPLETE);
  }

  /** @param {import("./records.js").EventRecord} record */
  head(record) {
    this.#deliver(record, this.#flow && new Stream(this.#flow));
    // The promise must not keep a stream alive that the program has dropped.
    this.#resolve = this.#reject = () => {};
  }

  /**
   * @param {import("./records.js").EventRecord} record
   * @param {Stream | undefined} stream
   */
  #deliver(record, stream) {
    try {
      if (record.code !== 0) this.#codec.decodeDeclared?.(record.bytes(Field.HEADERS));
      this.#resolve({
        ok: record.code === 0,
        body: stream ?? this.#codec.decodeBody(record.bytes(Field.BODY), record.code !== 0),
        headers: this.#codec.decodeHeaders(record.bytes(Field.HEADERS)),
        transportHeaders: record.pairsAfter(Field.BODY),
      });
    } catch (error) {
      this.#reject(error);
      return { error };
    }
  }

  /** @param {import("./records.js").EventRecord} record */
  fail(record) {
    this.refuse(fromNumber(record.code, record.text(0), this.#aborted));
  }

  /** @param {{ error?: unknown }} end */
  #end(end) {
    this.#flow?.finish(end);
    this.#driver.calls.delete(this.#id);
    this.#signals?.forEach((signal) => followers.get(signal)?.delete(this));
  }
}

module.exports = { Outbound };
