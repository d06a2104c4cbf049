"use strict";

const { BYTES } = require("./codecs.js");
const { fromAddon, fromNumber, requireString } = require("./error.js");
const { addon } = require("./native.js");
const { Reply } = require("./reply.js");
const { RawScheme } = require("./scheme.js");
const { discard } = require("./stream.js");

/** @typedef {import("../index.js").HttpHeaders} HttpHeaders */

const UNEXPECTED = addon.errorNames().unexpected;

/** @param {HttpHeaders | undefined} headers */
function toPairs(headers = []) {
  const entries = Symbol.iterator in headers ? [...headers] : Object.entries(headers);
  return entries.flatMap(([name, values]) =>
    [values].flat().map((value) => [name, requireString(value, `the header ${name}`)]),
  );
}

/** @param {() => Buffer} encode */
function encoded(encode) {
  try {
    return encode();
  } catch (error) {
    throw error instanceof TypeError ? error : fromAddon(error);
  }
}

/** @param {import("../index.js").HttpCallOptions<any>} options */
function toCall({ method = "GET", url, headers, endpoint = "", ...options }) {
  const [verb, target] = [requireString(method, "method"), requireString(url, "url")];
  const head = encoded(() => addon.encodeHttpRequest(verb, target, toPairs(headers)));
  return { ...options, endpoint, headers: head };
}

/** @param {import("../index.js").Response<any, Buffer>} response */
function fromResponse({ ok, headers, body }) {
  if (ok) return { ...addon.decodeHttpResponse(headers), body };
  throw fromNumber(UNEXPECTED, "bad response: an application error in place of an HTTP response");
}

/** A channel's calls and its handler in the `http` scheme. */
class HttpScheme {
  #raw;

  /** @param {import("./driver.js").Driver} driver */
  constructor(driver) {
    this.#raw = new RawScheme(driver, "http", BYTES);
  }

  /** @param {import("../index.js").HttpCallOptions<any>} options */
  async call(options) {
    return fromResponse(await this.#raw.call(toCall(options)));
  }

  /** @param {import("../index.js").HttpCallOptions<any>} options */
  async stream(options) {
    try {
      return fromResponse(await this.#raw.stream(toCall(options)));
    } catch (error) {
      discard(options?.body);
      throw error;
    }
  }

  /**
   * @param {import("../index.js").HttpHandler} handler
   * @param {import("../index.js").RegisterOptions} [options]
   */
  register(handler, options) {
    const { STATUS_CODES } = require("node:http");
    /** @param {any} request */
    const serve = async (request) => {
      const reply = await handler(Object.assign(request, addon.decodeHttpRequest(request.headers)));
      if (Object.getPrototypeOf(reply ?? 0) !== Object.prototype) {
        throw new TypeError("an HTTP handler must return { status, headers, body }");
      }
      const { status = 200, reason = STATUS_CODES[status] ?? "", headers, body } = reply;
      const head = encoded(() => addon.encodeHttpResponse(status, reason, toPairs(headers)));
      return new Reply(body, { headers: head });
    };
    this.#raw.registerStream("", typeof handler === "function" ? serve : handler, options);
  }
}

module.exports = { HttpScheme };
