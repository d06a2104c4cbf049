"use strict";

const { release, take } = require("./native.js");

/** One socket, between `node:net` and the engine. */
class Connection {
  #driver;
  #id;
  /** Whether `write` must wait for the socket. */
  #blocked = false;

  /**
   * @param {import("./driver.js").Driver} driver
   * @param {number} id
   * @param {import("node:net").Socket} socket
   */
  constructor(driver, id, socket) {
    this.#driver = driver;
    this.#id = id;
    this.socket = socket;
    /** @param {string} [cause] */
    const closed = (cause) => {
      driver.engine.closed(id, cause);
      driver.schedule();
    };
    socket.on("data", (data) => {
      driver.engine.read(id, data);
      release(data);
      driver.schedule();
      driver.dispatch();
    });
    socket.on("end", () => closed());
    socket.on("close", () => closed());
    // A name with several addresses fails with an error for each.
    socket.on("error", (error) =>
      closed((error instanceof AggregateError ? error.errors[0] : error).message),
    );
  }

  /**
   * Writes one batch, and leaves any further one to a later turn of the loop. What waits in the
   * engine can be overtaken or withdrawn; what waits in the socket cannot.
   */
  write() {
    const { engine } = this.#driver;
    const length = this.#blocked || !this.socket.writable ? 0 : engine.output(this.#id);
    if (length === 0) return;
    const data = take(engine, length);
    this.socket.write(data, (error) => this.#written(error ? undefined : data));
    this.#blocked = this.socket.writableLength > 0 || engine.hasOutput(this.#id);
  }

  /** @param {Buffer | undefined} data */
  #written(data) {
    if (data) release(data);
    if (this.#blocked && this.socket.writableLength === 0) {
      this.#blocked = false;
      this.#driver.resumeWriting(this);
    }
  }
}

module.exports = { Connection };
