"use strict";

// The public `Stream`: an async iterator over a body as it arrives. `index.d.ts` documents it.

/** @typedef {import("./stream-state.js").StreamState} StreamState */

/** @type {FinalizationRegistry<StreamState>} */
const closeWhenCollected = new FinalizationRegistry((state) => state.close());

class Stream {
  #state;

  /** @param {StreamState} state */
  constructor(state) {
    this.#state = state;
    closeWhenCollected.register(this, state);
  }

  [Symbol.asyncIterator]() {
    return this;
  }

  async next() {
    const chunk = await this.#state.read();
    if (!chunk) return { done: true, value: undefined };
    try {
      return { done: false, value: this.#state.codec.decodeItem?.(chunk) ?? chunk };
    } catch (error) {
      throw this.#state.invalidBody(/** @type {Error} */ (error).message);
    }
  }

  async return() {
    this.#state.close();
    return { done: true, value: undefined };
  }

  async [Symbol.asyncDispose]() {
    this.#state.close();
  }

  async bytes(limit = this.#state.driver.engine.maxMessageBytes()) {
    const chunks = [];
    for (let length = 0, chunk; (chunk = await this.#state.read()); chunks.push(chunk)) {
      if ((length += chunk.length) > limit) {
        throw this.#state.invalidBody(`the body is longer than ${limit} bytes`);
      }
    }
    return Buffer.concat(chunks);
  }
}

module.exports = { Stream };
