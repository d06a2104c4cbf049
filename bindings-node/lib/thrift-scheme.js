"use strict";

// `channel.thrift`: calls and handlers for the methods of a loaded IDL.

const { RawScheme, Scheme, registerHandler } = require("./scheme.js");
const { clientCodec, serverCodec, streamCodec } = require("./thrift-codecs.js");
const { methodInfo } = require("./thrift-idl.js");

class ThriftScheme {
  #driver;
  #limits;
  /** @type {WeakMap<object, Scheme>} */
  #clients = new WeakMap();

  /** @param {import("./driver.js").Driver} driver */
  constructor(driver) {
    this.#driver = driver;
    this.#limits = {
      depth: driver.engine.maxThriftDepth(),
      expansion: driver.engine.maxThriftExpansion(),
    };
  }

  /** @param {import("../index.js").ThriftCallOptions} options */
  async call(options) {
    const method = methodInfo(options.method);
    let client = this.#clients.get(method);
    if (!client) {
      client = new Scheme(this.#driver, "thrift", clientCodec(method, this.#limits));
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
    registerHandler(
      this.#driver,
      { service, scheme: "thrift", endpoint: info.endpoint },
      handler,
      serverCodec(info, this.#limits),
    );
    this.#driver.engine.publish(service, info.converter.idl);
  }

  /** @param {import("../index.js").ThriftStreamOptions} options */
  async stream({ method, body, ...options }) {
    const info = methodInfo(method);
    const items = Array.isArray(body) ? body.values() : body;
    const scheme = new RawScheme(this.#driver, "sthrift", streamCodec(info, this.#limits, false));
    return scheme.stream({ ...options, endpoint: info.endpoint, body: items });
  }

  /**
   * @param {import("../index.js").ThriftMethod} method
   * @param {(request: any) => unknown} handler
   * @param {import("../index.js").RegisterOptions} [options]
   */
  registerStream(method, handler, { service } = {}) {
    const info = methodInfo(method);
    const scheme = new RawScheme(this.#driver, "sthrift", streamCodec(info, this.#limits, true));
    scheme.registerStream(info.endpoint, handler, { service });
    this.#driver.engine.publish(service, info.converter.idl);
  }
}

module.exports = { ThriftScheme };
