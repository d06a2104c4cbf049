"use strict";

// Opens a channel's sockets with Node's own TCP and TLS.

const net = require("node:net");

/** Loaded on first use, because `node:tls` takes longer to load than this whole package. */
const tls = () => require("node:tls");

class Network {
  #clientTls;
  #serverTls;

  /** @param {Pick<import("../index.js").ChannelOptions, "clientTls" | "serverTls">} options */
  constructor({ clientTls, serverTls }) {
    if (!["undefined", "boolean", "object"].includes(typeof clientTls))
      throw new TypeError("clientTls must be true, or the options of tls.connect");
    if (!["undefined", "object"].includes(typeof serverTls))
      throw new TypeError("serverTls must be the options of tls.createServer");
    const given = typeof clientTls === "object" ? clientTls : undefined;
    this.#clientTls = given && { secureContext: tls().createSecureContext(given), ...given };
    this.#serverTls = serverTls;
  }

  /**
   * @param {number} handshakeTimeout
   * @param {(socket: net.Socket) => void} accept
   * @param {(line: string) => void} warn
   */
  createServer(handshakeTimeout, accept, warn) {
    if (!this.#serverTls) return net.createServer({ noDelay: true }, accept);
    const defaults = { noDelay: true, handshakeTimeout, requestCert: Boolean(this.#serverTls.ca) };
    const server = tls().createServer({ ...defaults, ...this.#serverTls }, accept);
    return server.on("tlsClientError", (/** @type {NodeJS.ErrnoException} */ error, socket) => {
      // A TCP health check connects and hangs up, which deserves no warning.
      if (error.code !== "ECONNRESET") warn(`cannot accept: TLS failed: ${error.code ?? error}`);
      socket.destroy();
    });
  }

  /**
   * Node resolves a name on its thread pool, and tries each address.
   * @param {string} host
   * @param {number} port
   * @param {string} name The name that the peer's certificate must have. Empty for plain TCP.
   * @param {() => void} connected
   */
  dial(host, port, name, connected) {
    if (!name) return net.connect({ host, port, noDelay: true }, connected);
    /** @type {import("node:tls").ConnectionOptions} */
    const defaults = {
      servername: net.isIP(name) ? undefined : name,
      checkServerIdentity: (_, certificate) => tls().checkServerIdentity(name, certificate),
    };
    return tls()
      .connect({ ...defaults, ...this.#clientTls, host, port }, connected)
      .setNoDelay();
  }
}

module.exports = { Network };
