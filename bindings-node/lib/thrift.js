"use strict";

const { BYTES } = require("./codecs.js");
const {
  BusinessError,
  TChannelError,
  fromAddon,
  fromNumber,
  requireString,
} = require("./error.js");
const { InvalidValue, checked, isException, methodInfo } = require("./idl.js");
const { addon } = require("./native.js");
const { RawScheme, Scheme, register } = require("./scheme.js");

/** @typedef {import("./codecs.js").Codec} Codec */

const UNEXPECTED = addon.errorNames().unexpected;

/** @type {Required<Pick<Codec, "encodeHeaders" | "decodeHeaders" | "encodeDeclared" | "decodeDeclared">>} */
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
  encodeDeclared(error) {
    if (!(error instanceof BusinessError)) return undefined;
    const { code, message, extra } = error;
    return { headers: addon.encodeBusinessError({ code, message, extra }), body: "\0" };
  },
  decodeDeclared(headers) {
    const business = addon.decodeBusinessError(headers);
    if (business) throw new BusinessError(business.code, business.message, business.extra);
  },
};

/** @type {Codec} Headers as Thrift's, around a body of bytes. */
const PROTOBUF = { ...BYTES, ...HEADERS };

/**
 * Writes a method's arguments, and reads its result. A declared exception is thrown.
 * @param {import("./idl.js").MethodInfo} method
 * @param {number} depth
 * @returns {Codec}
 */
const clientCodec = ({ converter, args, result, oneway }, depth) => ({
  ...HEADERS,
  oneway,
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
  const encodeThrown = (error) => {
    const declared =
      throws.find(([, type]) => error instanceof type) ??
      throws.find(([, type]) => isException(error, type));
    return declared && encode(error, declared[0]);
  };
  return {
    ...HEADERS,
    encodeDeclared(error) {
      const body = encodeThrown(error);
      return body ? { headers: undefined, body } : HEADERS.encodeDeclared(error);
    },
    encodeBody(body, failed) {
      const bytes = failed ? encodeThrown(body) : encode(returns ? body : undefined);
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

/**
 * `codec` for bodies that are streams of the method's one argument, and of its return type.
 * @param {import("./idl.js").MethodInfo} method
 * @param {number} depth
 * @param {boolean} serving
 * @returns {Codec}
 */
function itemCodec(method, depth, serving) {
  const { converter, args, result } = method;
  const { idl } = converter;
  checked(() => idl.checkStreams(args, result));
  const [whole, written, read] = serving
    ? [serverCodec(method, depth), result, args]
    : [clientCodec(method, depth), args, result];
  /** @param {unknown} item */
  const encodeItem = (item) =>
    converter.write(item, depth, (tape) => idl.encodeItem(written, tape, depth));
  return {
    ...whole,
    hasItems: true,
    encodeItem,
    decodeItem: (bytes) => converter.read(() => idl.decodeItem(read, bytes, depth)),
    encodeBody(body, failed) {
      if (failed) return whole.encodeBody(body, true);
      return body === undefined || body === null ? undefined : encodeItem(body);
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

  /** @param {import("../index.js").ThriftStreamOptions} options */
  async stream({ method, body, ...options }) {
    const info = methodInfo(method);
    const items = Array.isArray(body) ? body.values() : body;
    const scheme = new RawScheme(this.#driver, "sthrift", itemCodec(info, this.#depth, false));
    return scheme.stream({ ...options, endpoint: info.endpoint, body: items });
  }

  /**
   * @param {import("../index.js").ThriftMethod} method
   * @param {(request: any) => unknown} handler
   * @param {import("../index.js").RegisterOptions} [options]
   */
  registerStream(method, handler, { service } = {}) {
    const info = methodInfo(method);
    const scheme = new RawScheme(this.#driver, "sthrift", itemCodec(info, this.#depth, true));
    scheme.registerStream(info.endpoint, handler, { service });
    this.#driver.engine.publish(service, info.converter.idl);
  }
}

module.exports = { PROTOBUF, ThriftScheme };
