"use strict";

// Adapts the bodies that a program may send as streams: iterables, Node streams and web streams.

const { isUint8Array } = require("node:util").types;
const { Stream } = require("./stream.js");

/**
 * Returns an iterable of the body's chunks or items.
 * @param {any} body
 * @param {any} reader The body's reader, if the body is a web stream.
 */
function chunksOf(body, reader) {
  if (reader) return { [Symbol.asyncIterator]: () => ({ next: () => reader.read() }) };
  return isHttpServerRequest(body) ? body.iterator({ destroyOnReturn: false }) : body;
}

/**
 * Whether `body` is a request to a `node:http` server, which cannot be answered once destroyed.
 * @param {any} body
 */
const isHttpServerRequest = (body) => typeof body.method === "string" && "socket" in body;

/**
 * Releases the resources of a body that will not be sent, such as an open file.
 * @param {any} body
 */
function discardBody(body) {
  const ignore = () => {};
  if (body instanceof Stream) body.return();
  else if (typeof body?.cancel === "function" && (body.getReader ?? body.releaseLock))
    body.cancel().catch(ignore);
  else if (typeof body?.destroy === "function" && !isHttpServerRequest(body))
    body.on?.("error", ignore).destroy();
}

/**
 * Whether `body` is a sequence of chunks or items, as opposed to a single one.
 * @param {any} body
 * @param {import("./codecs.js").Codec} codec
 */
function isStreamedBody(body, codec) {
  if (typeof body !== "object" || body === null) return false;
  if (Symbol.asyncIterator in body) return true;
  // An array may be one Thrift item, so only an iterator counts as a sequence of items.
  return Symbol.iterator in body && (codec.hasItems ? "next" in body : !isUint8Array(body));
}

module.exports = { chunksOf, discardBody, isStreamedBody };
