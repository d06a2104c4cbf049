"use strict";

// Reads peer files and resolves DNS names for the engine, with a bulkhead for each file or name.
// `src/lookup.rs` does the blocking work.
//
// The engine asks again under the same id when a lookup exceeds its time limit, so attempts
// overlap. The first attempt to finish answers every lookup that was waiting when it started.

const { addon } = require("./addon.js");

/** @typedef {Buffer | string} Outcome The answer, or the message of the error. */
/** @typedef {(outcome: Outcome) => void} Waiter */

/** How many threads may work on one source. Further lookups wait for one of them. */
const MAX_THREADS_PER_SOURCE = 4;

/** @type {Map<string, Source>} The sources that have a thread, shared by all channels. */
const sources = new Map();

/** A file or a host name, and the attempts to look it up. */
class Source {
  /** @type {Set<Waiter>} The unanswered lookups. */
  waiters = new Set();
  /** Whether a lookup was asked for after the newest attempt started. */
  #isRequested = false;
  #threads = 0;
  #key;
  #isFile;
  #name;

  /**
   * @param {boolean} isFile
   * @param {string} name
   */
  static get(isFile, name) {
    const key = `${isFile ? "file" : "host"} ${name}`;
    const source = sources.get(key) ?? new Source(key, isFile, name);
    sources.set(key, source);
    return source;
  }

  /**
   * @param {string} key
   * @param {boolean} isFile
   * @param {string} name
   */
  constructor(key, isFile, name) {
    this.#key = key;
    this.#isFile = isFile;
    this.#name = name;
  }

  /** @param {Waiter} waiter */
  request(waiter) {
    this.waiters.add(waiter);
    this.#isRequested = true;
    if (this.#threads < MAX_THREADS_PER_SOURCE) this.#startAttempt();
  }

  #startAttempt() {
    const served = [...this.waiters];
    this.#isRequested = false;
    this.#threads++;
    /** @param {Outcome} outcome */
    const done = (outcome) => {
      this.#threads--;
      for (const waiter of served) if (this.waiters.delete(waiter)) waiter(outcome);
      if (this.#isRequested && this.waiters.size > 0) this.#startAttempt();
      if (this.#threads === 0) sources.delete(this.#key);
    };
    try {
      addon.lookUp(this.#isFile, this.#name, done);
    } catch (error) {
      done(/** @type {Error} */ (error).message);
    }
  }
}

/** One driver's lookups. */
class Lookups {
  /** @type {Map<number, { source: Source, waiter: Waiter }>} The unanswered ones, by id. */
  #pending = new Map();
  #deliver;

  /** @param {(id: number, outcome: Outcome) => void} deliver */
  constructor(deliver) {
    this.#deliver = deliver;
  }

  /**
   * @param {number} id
   * @param {boolean} isFile
   * @param {string} name
   */
  start(id, isFile, name) {
    const lookup = this.#pending.get(id) ?? {
      source: Source.get(isFile, name),
      waiter: (/** @type {Outcome} */ outcome) => {
        this.#pending.delete(id);
        this.#deliver(id, outcome);
      },
    };
    this.#pending.set(id, lookup);
    lookup.source.request(lookup.waiter);
  }

  /** Drops the lookups that have no answer yet. Their threads are left to end by themselves. */
  abandon() {
    for (const { source, waiter } of this.#pending.values()) source.waiters.delete(waiter);
    this.#pending.clear();
  }
}

module.exports = { Lookups, MAX_THREADS_PER_SOURCE };
