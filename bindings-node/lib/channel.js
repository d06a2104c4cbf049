"use strict";

const { lookup } = require("node:dns/promises");
const { once } = require("node:events");
const net = require("node:net");
const { basename } = require("node:path");
const { BYTES, JSON_CODEC } = require("./codecs.js");
const { Driver } = require("./driver.js");
const { TChannelError, native, requireString } = require("./error.js");
const { current } = require("./handling.js");
const { HttpScheme } = require("./http.js");
const { addon } = require("./native.js");
const { Outbound } = require("./outbound.js");
const { RawScheme, Scheme, checkSignal, register } = require("./scheme.js");
const { PROTOBUF, ThriftScheme } = require("./thrift.js");

/** Connections that the kernel holds until we accept them. */
const BACKLOG = 4096;

/** @type {import("../index.js").Logger} */
const CONSOLE = {
  warn: (line) => console.warn("tchannel: %s", line),
  error: (line) => console.error("tchannel: %s", line),
};

/** `index.d.ts` describes it. */
class Channel {
  #driver;
  /** @type {net.Server | undefined} */
  #server;
  /** @type {string | undefined} */
  #hostPort;

  /** @param {import("../index.js").ChannelOptions} options */
  constructor(options) {
    this.name = requireString(options?.name, "the option name");
    const { name, peers = [], logger = CONSOLE, ...shared } = options;
    if (!Array.isArray(peers)) throw new TypeError("peers must be an array of host:port");
    /** @type {Record<string, number>} */
    const numbers = {};
    /** @type {Record<string, string>} */
    const texts = { processName: `${basename(process.argv[1] ?? "node")}[${process.pid}]` };
    for (const [key, value] of Object.entries(shared)) {
      if (typeof value === "number") numbers[key] = value;
      else if (value !== undefined)
        texts[key] = requireString(value, `the option ${key}, if not a number,`);
    }
    const engine = native(
      () => new addon.Engine(name, process.versions.node, peers, numbers, texts),
    );
    this.#driver = new Driver(engine, logger);
    this.raw = new RawScheme(this.#driver, "raw", BYTES);
    this.json = new Scheme(this.#driver, "json", JSON_CODEC);
    this.thrift = new ThriftScheme(this.#driver);
    this.protobuf = new Scheme(this.#driver, "protobuf", PROTOBUF);
    this.http = new HttpScheme(this.#driver);
  }

  get hostPort() {
    return this.#hostPort;
  }

  /** @param {string} name */
  scheme(name) {
    return new RawScheme(this.#driver, requireString(name, "a scheme's name"), BYTES);
  }

  /**
   * @param {import("../index.js").RawHandler} handler
   * @param {import("../index.js").RegisterOptions} [options]
   */
  registerFallback(handler, options) {
    register(this.#driver, { service: options?.service, scheme: "raw" }, handler, BYTES);
  }

  async listen(address = "") {
    requireString(address, "the address, such as 127.0.0.1:4040,");
    const { host, port } = native(() => addon.listenAddress(address));
    if (this.#server) throw new TChannelError("bad-request", "the channel listens already");
    const server = net.createServer({ noDelay: true }, (socket) => this.#driver.accept(socket));
    this.#server = server;
    try {
      // IPv4 goes first: npm and PyPI tchannel dial nothing else.
      const ip = await lookup(host, { verbatim: false });
      await once(server.listen({ host: ip.address, port, backlog: BACKLOG }), "listening");
      if (this.#driver.closed)
        throw new TChannelError("declined", `the channel ${this.name} is closed`);
    } catch (error) {
      this.#server = undefined;
      server.close();
      throw error;
    }
    server.on("error", (error) => this.#driver.log("warn", `cannot accept: ${error.message}`));
    const bound = /** @type {net.AddressInfo} */ (server.address());
    return (this.#hostPort = this.#driver.engine.listening(`${bound.address}:${bound.port}`));
  }

  /** @param {import("../index.js").PingOptions} [options] */
  async ping({ peer, timeout, signal } = {}) {
    const start = performance.now();
    checkSignal(signal);
    const id = native(() => this.#driver.engine.ping(peer, timeout));
    await new Promise((resolve, reject) => {
      const ping = new Outbound(this.#driver, BYTES, resolve, reject);
      ping.start(id);
      if (signal) ping.follow(signal);
      if (signal?.aborted) ping.cancel(signal.reason);
    });
    return performance.now() - start;
  }

  /** @param {{ timeout?: number }} [options] */
  async close({ timeout } = {}) {
    const closed = native(() => this.#driver.close(timeout));
    if (this.#hostPort) this.#server?.close();
    const handling = current.getStore();
    if (handling?.driver === this.#driver && handling.running) return;
    await closed;
    if (addon.isReporting()) await addon.flush();
  }

  [Symbol.asyncDispose]() {
    return this.close();
  }
}

module.exports = { Channel };
