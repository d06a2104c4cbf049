"use strict";

// A call or a ping that waits for its outcome.

const { fromNumber } = require("./error.js");
const { Field } = require("./records.js");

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

  /** @param {Error} error */
  refuse(error) {
    this.#end();
    this.#reject(error);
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
    this.#end();
    try {
      this.#resolve({
        ok: record.code === 0,
        body: this.#codec.decodeBody(record.bytes(Field.BODY), record.code !== 0),
        headers: this.#codec.decodeHeaders(record.bytes(Field.HEADERS)),
        transportHeaders: record.pairsAfter(Field.BODY),
      });
    } catch (error) {
      this.#reject(error);
    }
  }

  /** @param {import("./records.js").EventRecord} record */
  fail(record) {
    this.refuse(fromNumber(record.code, record.text(0), this.#aborted));
  }

  #end() {
    this.#driver.calls.delete(this.#id);
    this.#signals?.forEach((signal) => followers.get(signal)?.delete(this));
  }
}

module.exports = { Outbound };
