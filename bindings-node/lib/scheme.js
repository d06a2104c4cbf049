"use strict";

const { flatten } = require("./codecs.js");
const { encodeFields } = require("./commands.js");
const { fromAddon, requireString } = require("./error.js");
const { current } = require("./handling.js");
const { aroundHandler, chain } = require("./middleware.js");
const { Outbound } = require("./outbound.js");
const { discard, isStream } = require("./stream.js");
const { ownSpan } = require("./tracing.js");

const ROUTE_FIELDS = 5;
const RETRY_FLAGS = {
  never: "n",
  "connection-error": "c",
  timeout: "t",
  "connection-error-and-timeout": "ct",
};
const SEND = Symbol("send");
const SERVE = Symbol("serve");

/** A channel's calls and handlers in one arg scheme. */
class Scheme {
  #driver;
  #name;
  #codec;
  /** @type {{ service: string, endpoint: string, peer?: string, caller?: string, fields: Buffer } | undefined} */
  #lastRoute;

  /**
   * @param {import("./driver.js").Driver} driver
   * @param {string} name
   * @param {import("./codecs.js").Codec} codec
   */
  constructor(driver, name, codec) {
    this.#driver = driver;
    this.#name = name;
    this.#codec = codec;
  }

  /**
   * @param {import("../index.js").CallOptions<unknown, unknown>} options
   * @returns {Promise<import("../index.js").Response<any, any>>}
   */
  call(options) {
    return this[SEND](options, false);
  }

  /**
   * @param {import("../index.js").CallOptions<unknown, unknown>} options
   * @param {boolean} streamed
   * @returns {Promise<import("../index.js").Response<any, any>>}
   */
  [SEND](options, streamed) {
    const { outbound } = this.#driver;
    if (outbound.length === 0) return this.#send(options, streamed);
    /** @param {import("../index.js").OutboundCall} call */
    const send = (call) => this.#send(call, streamed);
    return chain(outbound, send)({ ...options, scheme: this.#name });
  }

  /**
   * @param {import("../index.js").CallOptions<unknown, unknown>} options
   * @param {boolean} streamed
   * @returns {Promise<import("../index.js").Response<any, any>>}
   */
  #send(options, streamed) {
    return new Promise((resolve, reject) => {
      const driver = this.#driver;
      const { timeout, retryLimit } = options;
      if (timeout !== undefined && typeof timeout !== "number") {
        throw new TypeError(`timeout must be a number of milliseconds, not ${typeof timeout}`);
      }
      const signal = checkSignal(options.signal);
      const headers = this.#codec.encodeHeaders(options.headers);
      const upload = streamed && isStream(options.body, this.#codec) ? options.body : undefined;
      const body = upload ? undefined : this.#codec.encodeBody(options.body);
      const transport = flatten(transportOf(options));
      const parent = options.inherit === false ? undefined : current.getStore();
      // An engine knows its own running requests, and cancels their calls with them.
      const known = parent?.driver === driver && parent.running;
      const inherited = known ? undefined : parent?.inherited();
      let [fields, count] = [this.#encodeRoute(options), ROUTE_FIELDS];
      const span = options.inherit === false ? undefined : ownSpan(parent);
      if (inherited || transport || span !== undefined || retryLimit !== undefined) {
        const more = [
          inherited,
          span === undefined ? span : Buffer.from(span, "latin1"),
          retryLimit?.toString(),
          ...(transport ?? []),
        ];
        [fields, count] = [Buffer.concat([fields, encodeFields(more)]), count + more.length];
      }

      const call = new Outbound(driver, this.#codec, resolve, reject);
      call.streamed = streamed;
      if (signal) call.follow(signal);
      if (!known && parent?.running) call.follow(parent.signal);
      driver.commands.call(
        call,
        known ? parent.record.id : 0,
        timeout,
        headers,
        body,
        fields,
        count,
      );
      if (streamed) {
        driver.commands.submit();
        call.upload(upload);
      }
      if (signal?.aborted) call.cancel(signal.reason);
    });
  }

  /**
   * Calls mostly go where the last one went, so its names are kept encoded.
   * @param {import("../index.js").CallOptions<unknown, unknown>} options
   */
  #encodeRoute({ service, endpoint, peer, caller }) {
    const last = this.#lastRoute;
    if (
      last &&
      last.service === service &&
      last.endpoint === endpoint &&
      last.peer === peer &&
      last.caller === caller
    ) {
      return last.fields;
    }
    const fields = encodeFields([
      this.#name,
      requireString(service, "service"),
      requireString(endpoint, "endpoint"),
      peer === undefined ? peer : requireString(peer, "peer"),
      caller === undefined ? caller : requireString(caller, "caller"),
    ]);
    this.#lastRoute = { service, endpoint, peer, caller, fields };
    return fields;
  }

  /**
   * @param {string} endpoint
   * @param {(request: any) => unknown} handler
   * @param {import("../index.js").RegisterOptions} [options]
   */
  register(endpoint, handler, options) {
    this[SERVE](endpoint, handler, options?.service, false);
  }

  /**
   * @param {string} endpoint
   * @param {(request: any) => unknown} handler
   * @param {string | undefined} service
   * @param {boolean} streamed
   */
  [SERVE](endpoint, handler, service, streamed) {
    const route = { scheme: this.#name, endpoint: requireString(endpoint, "endpoint") };
    register(this.#driver, { ...route, service, streamed }, handler, this.#codec);
  }
}

/**
 * A call's transport headers, with those that its options stand for.
 * @param {import("../index.js").CallOptions<unknown, unknown>} options
 */
function transportOf({
  retryOn,
  shardKey,
  routingDelegate,
  failureDomain,
  backup,
  transportHeaders,
}) {
  if (!(retryOn || shardKey || routingDelegate || failureDomain || backup)) return transportHeaders;
  if (retryOn && !Object.hasOwn(RETRY_FLAGS, retryOn))
    throw new TypeError(`retryOn is one of ${Object.keys(RETRY_FLAGS).join(", ")}`);
  const re = retryOn && RETRY_FLAGS[retryOn];
  const named = { re, sk: shardKey, rd: routingDelegate, fd: failureDomain, se: backup && "2" };
  const given = Object.fromEntries(Object.entries(named).filter(([, value]) => value));
  return /** @type {import("../index.js").Headers} */ ({ ...given, ...transportHeaders });
}

/** A scheme whose bodies may also be streams. */
class RawScheme extends Scheme {
  /** @param {import("../index.js").CallOptions<unknown, unknown>} options */
  stream(options) {
    return this[SEND](options, true).catch((error) => {
      discard(options?.body);
      throw error;
    });
  }

  /**
   * @param {string} endpoint
   * @param {(request: any) => unknown} handler
   * @param {import("../index.js").RegisterOptions} [options]
   */
  registerStream(endpoint, handler, options) {
    this[SERVE](endpoint, handler, options?.service, true);
  }
}

/**
 * @param {import("./driver.js").Driver} driver
 * @param {{ service?: string, scheme: string, endpoint?: string, streamed?: boolean }} route No endpoint is the fallback.
 * @param {(request: any) => unknown} run
 * @param {import("./codecs.js").Codec} codec
 */
function register(driver, { service, scheme, endpoint, streamed = false }, run, codec) {
  if (typeof run !== "function")
    throw new TypeError(`a handler must be a function, not ${typeof run}`);
  try {
    driver.handlers[driver.engine.register(service, scheme, endpoint, streamed)] = {
      run: aroundHandler(driver.inbound, run),
      codec,
      streamed,
    };
  } catch (error) {
    throw fromAddon(error);
  }
}

/** @param {AbortSignal | undefined} signal */
function checkSignal(signal) {
  if (signal && typeof signal.addEventListener !== "function") {
    throw new TypeError("signal must be an AbortSignal");
  }
  return signal;
}

module.exports = { RawScheme, Scheme, checkSignal, register };
