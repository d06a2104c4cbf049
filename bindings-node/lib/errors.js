"use strict";

// The public error classes, and the conversion of the engine's errors to them.

const { addon } = require("./addon.js");

/** @typedef {import("../index.js").ErrorCode} ErrorCode */

const NUMBERS = addon.errorNumbers();
const CODES = new Map(Object.entries(NUMBERS).map(([name, number]) => [number, name]));

class TChannelError extends Error {
  /**
   * @param {ErrorCode} code
   * @param {string} [message]
   * @param {{ cause?: unknown }} [options]
   */
  constructor(code, message = code, options = undefined) {
    if (!Object.hasOwn(NUMBERS, code)) {
      const known = Object.keys(NUMBERS).sort().join(", ");
      throw new TypeError(`unknown error code ${JSON.stringify(code)}; use one of ${known}`);
    }
    super(message, options);
    this.code = code;
  }
}
TChannelError.prototype.name = "TChannelError";

class BusinessError extends Error {
  /**
   * @param {number} code
   * @param {string} [message]
   * @param {Record<string, string>} [extra]
   */
  constructor(code, message = "", extra = {}) {
    if (code !== (code | 0) || code === 0)
      throw new TypeError(
        `a business error's code must be a 32-bit integer other than 0, not ${code}`,
      );
    super(message);
    this.code = code;
    this.extra = extra;
  }
}
BusinessError.prototype.name = "BusinessError";

/**
 * Errors of calls that a handler must not pass on to its own caller. If a handler throws one, it
 * has failed, as with any other exception.
 * @type {WeakSet<Error>}
 */
const notPassedOn = new WeakSet();
const PASSED_ON = new Set(addon.passedOnErrors());

/**
 * @param {number} number
 * @param {string} message
 * @param {{ cause?: unknown }} [options]
 */
function errorFromNumber(number, message, options) {
  const error = new TChannelError(/** @type {ErrorCode} */ (CODES.get(number)), message, options);
  if (!PASSED_ON.has(number)) notPassedOn.add(error);
  return error;
}

/**
 * The error for a response that arrived but cannot be used.
 * @param {string} cause
 */
const badResponse = (cause) => errorFromNumber(NUMBERS.unexpected, `bad response: ${cause}`);

/**
 * Whether a handler that throws `error` sends it to its caller unchanged.
 * @param {unknown} error
 * @returns {error is TChannelError}
 */
const isPassedOn = (error) => error instanceof TChannelError && !notPassedOn.has(error);

/**
 * Converts what the addon threw to a `TChannelError` or a `TypeError`.
 * @param {any} error
 * @returns {Error}
 */
function errorFromAddon(error) {
  const code = /** @type {ErrorCode} */ (error.code);
  if (Object.hasOwn(NUMBERS, code)) return errorFromNumber(NUMBERS[code], error.message);
  return new TypeError(`an argument has the wrong type: ${error.message}`);
}

/**
 * Runs `action`, which calls the addon, and converts what it throws.
 * @template T
 * @param {() => T} action
 */
function callAddon(action) {
  try {
    return action();
  } catch (error) {
    throw errorFromAddon(error);
  }
}

module.exports = {
  BusinessError,
  TChannelError,
  badResponse,
  callAddon,
  errorFromAddon,
  errorFromNumber,
  isPassedOn,
};
