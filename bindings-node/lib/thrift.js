"use strict";

const { TChannelError, fromAddon, fromNumber, requireString } = require("./error.js");
const { InvalidValue, isException, methodInfo } = require("./idl.js");
const { addon } = require("./native.js");
const { Scheme, register } = require("./scheme.js");

/** @typedef {import("./codecs.js").Codec} Codec */

const UNEXPECTED = addon.errorNames().unexpected;

/** @type {Pick<Codec, "encodeHeaders" | "decodeHeaders">} */
const HEADERS = {
  encodeHeaders(headers) {
    if (!headers) return undefined;
    const pairs = Object.entries(headers).map(([key, value]) => [
      key,
      requireString(value, `the header ${key}`),
    ]);
    try {
      return addon.encodeThriftHeaders(pairs);
    } catch (error) {
      throw fromAddon(error);
    }
  },
  decodeHeaders: (bytes) =>
    bytes.length <= 2 ? {} : Object.fromEntries(addon.decodeThriftHeaders(bytes)),
};

/**
 * Writes a method's arguments, and reads its result. A declared exception is thrown.
 * @param {import("./idl.js").MethodInfo} method
 * @param {number} depth
 * @returns {Codec}
 */
const clientCodec = ({ converter, args, result }, depth) => ({
  ...HEADERS,
  encodeBody: (body) =>
    converter.write(body ?? {}, depth, (tape) => converter.idl.encode(args, tape, false, depth)),
  decodeBody(bytes, failed) {
    try {
      return converter.read(() => converter.idl.decodeResult(result, failed, bytes, depth));
    } catch (error) {
      throw error instanceof InvalidValue
        ? fromNumber(UNEXPECTED, `bad response: ${error.message}`)
        : error;
    }
  },
});

/**
 * Reads a method's arguments, and writes its result.
 * @param {import("./idl.js").MethodInfo} method
 * @param {number} depth
 * @returns {Codec}
 */
function serverCodec({ converter, args, result, returns, throws }, depth) {
  /** @type {(value: unknown, thrown?: number) => Buffer} */
  const encode = (value, thrown) =>
    converter.write(value, depth, (tape) =>
      converter.idl.encodeResult(result, thrown, tape, depth),
    );
  /** @param {unknown} error */
  const encodeDeclared = (error) => {
    const declared =
      throws.find(([, type]) => error instanceof type) ??
      throws.find(([, type]) => isException(error, type));
    return declared && encode(error, declared[0]);
  };
  return {
    ...HEADERS,
    encodeDeclared,
    encodeBody(body, failed) {
      const bytes = failed ? encodeDeclared(body) : encode(returns ? body : undefined);
      if (!bytes) throw new TypeError("the body of a failed reply must be a declared exception");
      return bytes;
    },
    decodeBody(bytes) {
      try {
        return converter.read(() => converter.idl.decode(args, bytes, false, depth));
      } catch (error) {
        throw error instanceof InvalidValue
          ? new TChannelError("bad-request", error.message)
          : error;
      }
    },
  };
}

/** A channel's calls and handlers in the `thrift` scheme. */
class ThriftScheme {
  #driver;
  #depth;
  /** @type {WeakMap<object, Scheme>} */
  #clients = new WeakMap();

  /** @param {import("./driver.js").Driver} driver */
  constructor(driver) {
    this.#driver = driver;
    this.#depth = driver.engine.maxThriftDepth();
  }

  /** @param {import("../index.js").ThriftCallOptions} options */
  async call(options) {
    const method = methodInfo(options.method);
    let client = this.#clients.get(method);
    if (!client) {
      client = new Scheme(this.#driver, "thrift", clientCodec(method, this.#depth));
      this.#clients.set(method, client);
    }
    return client.call({ ...options, endpoint: method.endpoint });
  }

  /**
   * @param {import("../index.js").ThriftMethod} method
   * @param {(request: any) => unknown} handler
   * @param {import("../index.js").RegisterOptions} [options]
   */
  register(method, handler, { service } = {}) {
    const info = methodInfo(method);
    register(
      this.#driver,
      { service, scheme: "thrift", endpoint: info.endpoint },
      handler,
      serverCodec(info, this.#depth),
    );
    this.#driver.engine.publish(service, info.converter.idl);
  }
}

module.exports = { ThriftScheme };
