"use strict";

const { lookup } = require("node:dns/promises");
const { once } = require("node:events");
const { basename } = require("node:path");
const { BYTES, JSON_CODEC } = require("./codecs.js");
const { Driver } = require("./driver.js");
const { TChannelError, native, requireString } = require("./error.js");
const { current } = require("./handling.js");
const { HttpScheme } = require("./http.js");
const { checkStack } = require("./middleware.js");
const { addon } = require("./native.js");
const { Network } = require("./network.js");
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
  /** @type {import("node:net").Server | undefined} */
  #server;
  /** @type {string | undefined} */
  #hostPort;

  /** @param {import("../index.js").ChannelOptions} options */
  constructor(options) {
    this.name = requireString(options?.name, "the option name");
    const { name, peers = [], logger = CONSOLE, clientTls, serverTls, ...rest } = options;
    const { inboundMiddleware, outboundMiddleware, claimPeers = [], ...shared } = rest;
    checkList(peers, "peers");
    /** @type {Record<string, number>} */
    const numbers = {};
    /** @type {Record<string, string>} */
    const texts = {
      processName: `${basename(process.argv[1] ?? "node")}[${process.pid}]`,
      claimPeers: checkList(claimPeers, "claimPeers").join(),
    };
    for (const [key, value] of Object.entries(shared)) {
      if (typeof value === "number") numbers[key] = value;
      else if (value !== undefined)
        texts[key] = requireString(value, `the option ${key}, if not a number,`);
    }
    const engine = native(
      () =>
        new addon.Engine(name, process.versions.node, peers, Boolean(clientTls), numbers, texts),
    );
    this.#driver = new Driver(
      engine,
      logger,
      new Network({ clientTls, serverTls }),
      checkStack(inboundMiddleware, "inboundMiddleware"),
      checkStack(outboundMiddleware, "outboundMiddleware"),
    );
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
    const server = this.#driver.network.createServer(
      this.#driver.engine.handshakeTimeout(),
      (socket) => this.#driver.accept(socket),
      (line) => this.#driver.log("warn", addon.printable(line)),
    );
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
    const bound = /** @type {import("node:net").AddressInfo} */ (server.address());
    return (this.#hostPort = this.#driver.engine.listening(`${bound.address}:${bound.port}`));
  }

  /** @param {import("../index.js").PingOptions} [options] */
  async ping({ peer, timeout, signal } = {}) {
    const start = performance.now();
    await this.#ask(signal, (engine) => engine.ping(peer, timeout));
    return performance.now() - start;
  }

  /**
   * @param {string | undefined} service
   * @param {readonly string[]} peers
   */
  setPeers(service, peers) {
    native(() => this.#driver.commands.submit().setPeers(service, checkList(peers, "peers")));
    this.#driver.schedule();
  }

  /** @param {import("../index.js").AdvertiseOptions} [options] */
  async advertise({ service, routers = [], timeout, signal } = {}) {
    checkList(routers, "routers");
    await this.#ask(signal, (engine) => engine.advertise(service, routers, timeout));
  }

  /** @param {import("../index.js").AdvertiseOptions} [options] */
  async unadvertise({ service, timeout, signal } = {}) {
    await this.#ask(signal, (engine) => engine.unadvertise(service, timeout));
  }

  /**
   * @param {string} service
   * @param {import("../index.js").WaitOptions} [options]
   */
  async discover(service, { timeout, signal } = {}) {
    requireString(service, "service");
    const { body } = await this.#ask(signal, (engine) => engine.discover(service, timeout));
    return JSON.parse(body.toString());
  }

  stats() {
    return JSON.parse(this.#driver.commands.submit().stats());
  }

  metrics() {
    return this.#driver.commands.submit().metrics();
  }

  /**
   * Waits for a call that the engine makes itself.
   * @param {AbortSignal | undefined} signal
   * @param {(engine: import("./native.js").Engine) => number} start
   * @returns {Promise<import("../index.js").Response<Buffer, Buffer>>}
   */
  #ask(signal, start) {
    checkSignal(signal);
    const id = native(() => start(this.#driver.engine));
    return new Promise((resolve, reject) => {
      const call = new Outbound(this.#driver, BYTES, resolve, reject);
      call.start(id);
      if (signal) call.follow(signal);
      if (signal?.aborted) call.cancel(signal.reason);
    });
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

/**
 * @param {readonly string[]} list
 * @param {string} name
 */
function checkList(list, name) {
  if (!Array.isArray(list)) throw new TypeError(`${name} must be an array of host:port`);
  return list;
}

module.exports = { Channel };
