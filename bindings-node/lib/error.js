"use strict";

const { addon } = require("./native.js");

/** @typedef {import("../index.js").ErrorCode} ErrorCode */

const NUMBERS = addon.errorNames();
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
 * Failures of calls that are no answer for the handler that made them to give.
 * @type {WeakSet<Error>}
 */
const foreign = new WeakSet();
const PASSED_ON = new Set(addon.passedOnErrors());

/**
 * @param {number} number
 * @param {string} message
 * @param {{ cause?: unknown }} [options]
 */
function fromNumber(number, message, options) {
  const error = new TChannelError(/** @type {ErrorCode} */ (CODES.get(number)), message, options);
  if (!PASSED_ON.has(number)) foreign.add(error);
  return error;
}

/**
 * What the addon threw, as the error that a caller expects.
 * @param {any} error
 * @returns {Error}
 */
function fromAddon(error) {
  const code = /** @type {ErrorCode} */ (error.code);
  if (Object.hasOwn(NUMBERS, code)) return fromNumber(NUMBERS[code], error.message);
  return new TypeError(`an argument has the wrong type: ${error.message}`);
}

/**
 * @param {unknown} value
 * @param {string} name
 * @returns {string}
 */
function requireString(value, name) {
  if (typeof value !== "string")
    throw new TypeError(`${name} must be a string, not ${typeof value}`);
  return value;
}

/**
 * @template T
 * @param {() => T} action A use of the addon.
 */
function native(action) {
  try {
    return action();
  } catch (error) {
    throw fromAddon(error);
  }
}

module.exports = {
  native,
  BusinessError,
  TChannelError,
  foreign,
  fromAddon,
  fromNumber,
  requireString,
};
