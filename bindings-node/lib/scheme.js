"use strict";

const { transportPairs } = require("./codecs.js");
const { fromAddon, requireString } = require("./error.js");
const { current } = require("./handling.js");
const { Outbound } = require("./outbound.js");

/** A channel's calls and handlers in one arg scheme. */
class Scheme {
  #driver;
  #name;
  #codec;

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
    return new Promise((resolve, reject) => {
      const driver = this.#driver;
      const service = requireString(options.service, "service");
      const endpoint = requireString(options.endpoint, "endpoint");
      const signal = checkSignal(options.signal);
      const headers = this.#codec.encodeHeaders(options.headers);
      const body = this.#codec.encodeBody(options.body);
      const transport = transportPairs(options.transportHeaders);
      const parent = current.getStore();
      // An engine knows its own running requests, and cancels their calls with them.
      const known = parent?.driver === driver && parent.running;
      let id;
      try {
        // prettier-ignore
        id = driver.engine.call(
          this.#name, service, endpoint, headers, body, options.peer, options.timeout,
          options.caller, transport, parent?.record.id, known ? undefined : parent?.inherited(),
        );
      } catch (error) {
        throw fromAddon(error);
      }
      const call = new Outbound(driver, id, this.#codec, resolve, reject);
      if (signal) call.follow(signal);
      if (!known && parent?.running) call.follow(parent.signal);
    });
  }

  /**
   * @param {string} endpoint
   * @param {(request: any) => unknown} handler
   * @param {import("../index.js").RegisterOptions} [options]
   */
  register(endpoint, handler, options) {
    const route = { scheme: this.#name, endpoint: requireString(endpoint, "endpoint") };
    register(this.#driver, { ...route, service: options?.service }, handler, this.#codec);
  }
}

/**
 * @param {import("./driver.js").Driver} driver
 * @param {{ service?: string, scheme: string, endpoint?: string }} route No endpoint is the fallback.
 * @param {(request: any) => unknown} run
 * @param {import("./codecs.js").Codec} codec
 */
function register(driver, { service, scheme, endpoint }, run, codec) {
  if (typeof run !== "function")
    throw new TypeError(`a handler must be a function, not ${typeof run}`);
  try {
    driver.handlers[driver.engine.register(service, scheme, endpoint)] = { run, codec };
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

module.exports = { Scheme, checkSignal, register };
