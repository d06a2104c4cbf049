"use strict";

const { AsyncResource } = require("node:async_hooks");
const { clearTimeout, setImmediate, setInterval, setTimeout } = require("node:timers");
const { Commands } = require("./commands.js");
const { Connection } = require("./connection.js");
const { fromNumber } = require("./error.js");
const { Handling } = require("./handling.js");
const { take } = require("./native.js");
const { lookUp } = require("./network.js");
const { EventRecord, Field, Kind } = require("./records.js");

/** Handlers and sockets must not get the async context of whoever happened to wake the driver. */
const NEUTRAL = new AsyncResource("TChannel");
/** `setTimeout` takes anything longer for 1 ms. */
const LONGEST_TIMEOUT = 2 ** 31 - 1;
/** @type {Record<number, "debug" | "warn" | "error">} */
const LEVELS = { 1: "debug", 3: "warn", 4: "error" };

/** Runs an engine on Node's event loop: its sockets, its timer and its events. */
class Driver {
  /** @type {import("./handling.js").Handler[]} */
  handlers = [];
  /** @type {Map<number, Handling>} */
  requests = new Map();
  /** @type {Map<number, import("./outbound.js").Outbound>} */
  calls = new Map();
  /** @type {Map<number, import("./stream.js").Flow>} */
  flows = new Map();
  /** @type {Map<number, Connection>} */
  #connections = new Map();
  /** @type {Connection[]} */
  #unblocked = [];
  /** @type {NodeJS.Timeout | undefined} */
  #timer;
  /** @type {NodeJS.Timeout | undefined} Holds the process for streams, which have no deadline. */
  #anchor;
  #scheduled = false;
  #dispatched = false;
  #logger;
  #onClosed = () => {};
  /** @type {Promise<void> | undefined} Set once closing has begun. */
  closed;

  /**
   * @param {import("./native.js").Engine} engine
   * @param {import("../index.js").Logger} logger
   * @param {import("./network.js").Network} network
   * @param {import("../index.js").InboundMiddleware[]} inbound
   * @param {import("../index.js").OutboundMiddleware[]} outbound
   */
  constructor(engine, logger, network, inbound, outbound) {
    this.network = network;
    this.inbound = inbound;
    this.outbound = outbound;
    this.engine = engine;
    this.commands = new Commands(engine);
    this.#logger = logger;
  }

  /** @param {import("node:net").Socket} socket */
  accept(socket) {
    const { localAddress, localPort, remoteAddress, remotePort } = socket;
    if (!localAddress || !remoteAddress) return void socket.destroy();
    const id = this.engine.accepted(
      `${localAddress}:${localPort}`,
      `${remoteAddress}:${remotePort}`,
    );
    this.#connections.set(id, new Connection(this, id, socket));
    this.schedule();
  }

  /** @param {number} [timeout] */
  close(timeout) {
    this.commands.submit().close(timeout);
    this.schedule();
    return (this.closed ??= new Promise((resolve) => (this.#onClosed = resolve)));
  }

  /**
   * @param {"debug" | "warn" | "error"} level
   * @param {string} line
   */
  log(level, line) {
    // On a tick of its own, so that a logger that throws loses no event.
    process.nextTick(() => this.#logger[level]?.(line));
  }

  /** Has the engine's output written once this turn's callbacks and promises have run. */
  schedule() {
    if (!this.#scheduled) {
      this.#scheduled = true;
      setImmediate(this.#flush);
    }
  }

  /** @param {Connection} connection */
  resumeWriting(connection) {
    this.#unblocked.push(connection);
    this.schedule();
  }

  /** Acts on one turn's events, unless this turn has had them. */
  dispatch() {
    if (!this.#dispatched) NEUTRAL.runInAsyncScope(this.#dispatch, this);
  }

  #dispatch() {
    for (let length; (length = this.engine.events()) > 0;) {
      this.#dispatched = true;
      this.schedule();
      const batch = take(this.engine, length);
      const view = new DataView(batch.buffer, batch.byteOffset, length);
      const now = performance.now();
      for (let start = 0; start < length;) {
        const record = new EventRecord(batch, view, start);
        start = record.end;
        this.#handle(record, now);
      }
    }
  }

  #flush = () => {
    this.#scheduled = this.#dispatched = false;
    this.commands.submit();
    for (const connection of this.#unblocked.splice(0)) connection.write();
    for (let id; (id = this.engine.writable()) !== 0;) this.#connections.get(id)?.write();
    this.dispatch();
    // The end of a drain can leave something to write without an event.
    if (this.engine.wantsWrite()) this.schedule();
    const delay = this.engine.earlierTimeout();
    if (delay !== null) {
      clearTimeout(this.#timer);
      this.#timer = setTimeout(this.#expire, Math.min(Math.ceil(delay), LONGEST_TIMEOUT));
    }
    // Every other call has a deadline, so the timer is what holds the process while any is out.
    if (this.calls.size > 0 || this.closed) this.#timer?.ref();
    else this.#timer?.unref();
    if (this.flows.size > 0) {
      this.#anchor ??= setInterval(() => {}, LONGEST_TIMEOUT);
    } else if (this.#anchor) {
      clearTimeout(this.#anchor);
      this.#anchor = undefined;
    }
  };

  #expire = () => {
    this.commands.submit().expire();
    this.schedule();
  };

  /**
   * @param {EventRecord} record
   * @param {number} now
   */
  #handle(record, now) {
    const { id, code } = record;
    switch (record.kind) {
      case Kind.REQUEST: {
        const handler = this.handlers[record.handler];
        const handling = new Handling(this, record, handler.codec, now);
        this.requests.set(id, handling);
        return handling.start(handler);
      }
      case Kind.RESPONSE:
        return this.calls.get(id)?.succeed(record);
      case Kind.FAILURE:
        return this.calls.get(id)?.fail(record);
      case Kind.CANCELLED:
        this.requests.get(id)?.cancel(fromNumber(code, record.text(0)));
        return this.requests.delete(id);
      case Kind.HEAD:
        return this.calls.get(id)?.head(record);
      case Kind.CHUNK:
        return this.flows.get(id)?.push(record.bytes(Field.BODY));
      case Kind.PARKED_CHUNK:
        if (!this.flows.has(id)) return this.engine.claim(record.handler);
        return this.flows.get(id)?.push(record.handler);
      case Kind.END:
        return this.flows.get(id)?.stop({});
      case Kind.WRITABLE:
        return this.flows.get(id)?.resume();
      case Kind.CONNECT:
        return this.#dial(id, record.text(0), code, record.text(1));
      case Kind.LOOKUP:
        return lookUp(code !== 0, record.text(0))
          .then(
            (answer) => this.engine.found(id, answer),
            (error) => this.engine.found(id, undefined, error.message),
          )
          .then(() => this.schedule());
      case Kind.READING:
        return this.#connections.get(id)?.socket[code ? "resume" : "pause"]();
      case Kind.SHUTDOWN:
        return this.#connections.get(id)?.socket.end();
      case Kind.CLOSE:
        this.#connections.get(id)?.socket.destroy();
        return this.#connections.delete(id);
      case Kind.LOG:
        return this.log(LEVELS[code], record.text(0));
      case Kind.CLOSED:
        clearTimeout(this.#timer);
        return this.#onClosed();
    }
  }

  /**
   * @param {number} id
   * @param {string} host
   * @param {number} port
   * @param {string} serverName
   */
  #dial(id, host, port, serverName) {
    const socket = this.network.dial(host, port, serverName, () => {
      if (!socket.localAddress) return void socket.destroy();
      this.engine.connected(id, `${socket.localAddress}:${socket.localPort}`);
      this.schedule();
    });
    // A channel with handlers may be called back over this connection.
    if (this.handlers.length === 0) socket.unref();
    this.#connections.set(id, new Connection(this, id, socket));
  }
}

module.exports = { Driver };
