"use strict";

// Runs the handler of one request.

const { AsyncLocalStorage } = require("node:async_hooks");
const { inspect } = require("node:util");
const { flatten } = require("./codecs.js");
const { encodeInherited } = require("./commands.js");
const { TChannelError, foreign } = require("./error.js");
const { addon } = require("./native.js");
const { Field } = require("./records.js");
const { Reply } = require("./reply.js");
const { Flow, Stream, discard, isStream } = require("./stream.js");

/** @typedef {import("./records.js").EventRecord} EventRecord */
/** @typedef {{ run: (request: any) => unknown, codec: import("./codecs.js").Codec, streamed: boolean }} Handler */

/** @type {AsyncLocalStorage<Handling>} */
const current = new AsyncLocalStorage();

/** A request from its arrival to its answer. Calls made meanwhile find it in `current`. */
class Handling {
  #codec;
  #arrived;
  /** @type {AbortController | undefined} */
  #controller;
  /** @type {TChannelError | undefined} */
  #cancelled;
  #answered = false;
  /** @type {Flow | undefined} */
  #flow;

  /**
   * @param {import("./driver.js").Driver} driver
   * @param {EventRecord} record
   * @param {import("./codecs.js").Codec} codec
   * @param {number} now
   */
  constructor(driver, record, codec, now) {
    this.driver = driver;
    this.record = record;
    this.#codec = codec;
    this.#arrived = now;
  }

  get running() {
    return !this.#answered && !this.#cancelled;
  }

  /** Made on first use: a controller costs more than the rest of a call. */
  get signal() {
    this.#controller ??= new AbortController();
    if (this.#cancelled) this.#controller.abort(this.#cancelled);
    return this.#controller.signal;
  }

  /**
   * What a call inherits when its engine cannot look the request up. Work that outlives its
   * handler keeps only the trace and the baggage.
   */
  inherited() {
    const [tracing, baggage] = [this.record.bytes(Field.TRACING), this.record.bytes(Field.BAGGAGE)];
    if (this.#answered) return encodeInherited(tracing, baggage, false);
    // A stream's caller waits for as long as it takes.
    if (this.record.code !== 0) return encodeInherited(tracing, baggage, Boolean(this.#cancelled));
    const timeLeft = Math.max(0, this.#arrived + this.record.time - performance.now());
    return encodeInherited(tracing, baggage, Boolean(this.#cancelled), timeLeft);
  }

  /** @param {Handler} handler */
  start({ run, streamed }) {
    try {
      if (streamed) this.#flow = new Flow(this.driver, this.record.id, this.#codec);
      const request = new Request(this, this.#codec, this.#flow);
      const result = /** @type {any} */ (current.run(this, run, request));
      if (typeof result?.then !== "function") this.#respond(result);
      else result.then(this.#respond.bind(this), this.#fail.bind(this));
    } catch (error) {
      this.#fail(error);
    }
  }

  /** @param {TChannelError} reason */
  cancel(reason) {
    this.#cancelled = reason;
    this.#flow?.finish({ error: reason });
    this.#controller?.abort(reason);
  }

  /** @param {unknown} result */
  #respond(result) {
    const reply = result instanceof Reply ? result : new Reply(result);
    try {
      const headers = this.#codec.encodeHeaders(reply.headers);
      const flow =
        this.#flow && reply.ok && isStream(reply.body, this.#codec) ? this.#flow : undefined;
      const body = flow ? undefined : this.#codec.encodeBody(reply.body, !reply.ok);
      const transport = flatten(reply.transportHeaders);
      this.driver.commands.respond(this.record.id, reply.ok, headers, body, transport, !!flow);
      if (flow) current.run(this, () => this.#download(flow, reply.body));
      else this.#finish();
    } catch (error) {
      if (this.#flow) discard(reply.body);
      this.#fail(error);
    }
  }

  /**
   * @param {Flow} flow
   * @param {unknown} body
   */
  async #download(flow, body) {
    this.driver.schedule();
    try {
      if (await flow.writeAll(body)) this.driver.commands.submit().finish(this.record.id);
      this.#finish();
    } catch (error) {
      this.#fail(error);
    }
  }

  /** @param {any} error */
  #fail(error) {
    const { driver, record } = this;
    let declared;
    try {
      declared = this.#codec.encodeDeclared?.(error);
    } catch (invalid) {
      error = invalid;
    }
    if (declared) {
      driver.commands.respond(record.id, false, declared.headers, declared.body, undefined);
    } else if (error instanceof TChannelError && !foreign.has(error)) {
      driver.commands.submit().fail(record.id, String(error.code), String(error.message));
    } else if (!(this.#cancelled && (error === this.#cancelled || error?.name === "AbortError"))) {
      const [service, endpoint] = [record.text(Field.SERVICE), record.text(Field.ENDPOINT)];
      const line = driver.commands
        .submit()
        .handlerFailed(record.id, service, endpoint, describe(error));
      driver.log("error", [line, ...frames(error)].join("\n"));
    }
    this.#finish();
  }

  #finish() {
    this.#answered = true;
    this.#flow?.finish({
      error: new TChannelError("cancelled", "the request was answered before its body ended"),
    });
    this.driver.requests.delete(this.record.id);
    this.driver.schedule();
  }
}

/** @param {unknown} thrown */
function describe(thrown) {
  try {
    return thrown instanceof Error ? String(thrown) : inspect(thrown);
  } catch {
    return "an error that cannot be printed";
  }
}

/**
 * The stack without the message, which may be a peer's text.
 * @param {unknown} thrown
 */
function frames(thrown) {
  if (!(thrown instanceof Error) || typeof thrown.stack !== "string") return [];
  const lines = thrown.stack.split("\n").slice(describe(thrown).split("\n").length);
  return lines.filter((line) => line.startsWith("    at ")).map(addon.printable);
}

/** What a handler gets. */
class Request {
  #handling;

  /**
   * @param {Handling} handling
   * @param {import("./codecs.js").Codec} codec
   * @param {Flow | undefined} flow
   */
  constructor(handling, codec, flow) {
    this.#handling = handling;
    this.headers = codec.decodeHeaders(handling.record.bytes(Field.HEADERS));
    this.body = flow
      ? new Stream(flow)
      : codec.decodeBody(handling.record.bytes(Field.BODY), false);
  }

  get service() {
    return this.#handling.record.text(Field.SERVICE);
  }

  get endpoint() {
    return this.#handling.record.text(Field.ENDPOINT);
  }

  get scheme() {
    return this.#handling.record.text(Field.SCHEME);
  }

  get caller() {
    return this.#handling.record.text(Field.CALLER);
  }

  get peer() {
    return this.#handling.record.text(Field.PEER);
  }

  get transportHeaders() {
    return this.#handling.record.pairsAfter(Field.BAGGAGE);
  }

  get timeout() {
    return this.#handling.record.time;
  }

  get signal() {
    return this.#handling.signal;
  }
}

module.exports = { Handling, Request, current };
