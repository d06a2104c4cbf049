"use strict";

// Turns the headers and body of a scheme into JavaScript values, and back.

const { isUint8Array } = require("node:util").types;
const { requireString } = require("./error.js");

/** @typedef {Uint8Array | string | undefined} Data */
/**
 * `encodeDeclared` gives the application error that a thrown value stands for, if any.
 * `decodeDeclared` throws what the headers of an application error stand for, if anything.
 * With `hasItems`, a streamed body is a sequence of values, and not of bytes.
 * @typedef {{
 *   encodeHeaders(headers: unknown): Data,
 *   encodeBody(body: unknown, failed?: boolean): Data,
 *   encodeDeclared?(error: unknown): { headers: Data, body: Data } | undefined,
 *   decodeDeclared?(headers: Buffer): void,
 *   oneway?: boolean,
 *   decodeHeaders(bytes: Buffer): any,
 *   decodeBody(bytes: Buffer, failed: boolean): any,
 *   hasItems?: boolean,
 *   encodeItem?(item: unknown): Data,
 *   decodeItem?(bytes: Buffer): any,
 * }} Codec
 */

/**
 * @param {unknown} value
 * @param {string} what
 * @returns {Data}
 */
function toBytes(value, what) {
  if (value === undefined || value === null) return undefined;
  if (value instanceof Uint8Array || typeof value === "string" || isUint8Array(value)) return value;
  throw new TypeError(`${what} must be a Uint8Array or a string, not ${typeof value}`);
}

/** @type {Codec} */
const BYTES = {
  encodeHeaders: (headers) => toBytes(headers, "raw headers"),
  encodeBody: (body) => toBytes(body, "a raw body"),
  decodeHeaders: (bytes) => bytes,
  decodeBody: (bytes) => bytes,
  encodeItem: (chunk) => toBytes(chunk, "a chunk"),
};

/** @param {Buffer} bytes */
const fromJson = (bytes) => JSON.parse(bytes.toString());
/** @param {unknown} value */
const toJson = (value) => JSON.stringify(value);

/**
 * The engine has checked the text, and made the headers an object of strings.
 * @type {Codec}
 */
const JSON_CODEC = {
  encodeHeaders: toJson,
  encodeBody: toJson,
  decodeHeaders: fromJson,
  decodeBody: fromJson,
};

/**
 * Each key followed by its value.
 * @param {import("../index.js").Headers | undefined} headers
 */
function flatten(headers) {
  if (!headers) return undefined;
  return Object.entries(headers).flatMap(([key, value]) => [
    key,
    requireString(value, `the transport header ${key}`),
  ]);
}

module.exports = { BYTES, JSON_CODEC, flatten };
