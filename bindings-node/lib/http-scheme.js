"use strict";

// `channel.http`: HTTP requests and responses tunnelled in the `http` arg scheme.

const { addon } = require("./addon.js");
const { discardBody } = require("./body.js");
const { RAW_CODEC } = require("./codecs.js");
const { badResponse, errorFromAddon } = require("./errors.js");
const { Reply } = require("./reply.js");
const { RawScheme } = require("./scheme.js");
const { checkString } = require("./validate.js");

/** @typedef {import("../index.js").HttpHeaders} HttpHeaders */

/** @param {HttpHeaders | undefined} headers */
function toPairs(headers = []) {
  const entries = Symbol.iterator in headers ? [...headers] : Object.entries(headers);
  return entries.flatMap(([name, values]) =>
    [values].flat().map((value) => [name, checkString(value, `the header ${name}`)]),
  );
}

/** @param {() => Buffer} encode */
function encodeHead(encode) {
  try {
    return encode();
  } catch (error) {
    throw error instanceof TypeError ? error : errorFromAddon(error);
  }
}

/** @param {import("../index.js").HttpCallOptions<any>} options */
function toRawCall({ method = "GET", url, headers, endpoint = "", ...options }) {
  const [verb, target] = [checkString(method, "method"), checkString(url, "url")];
  const head = encodeHead(() => addon.encodeHttpRequest(verb, target, toPairs(headers)));
  return { ...options, endpoint, headers: head };
}

/** @param {import("../index.js").Response<any, Buffer>} response */
function toHttpResponse({ ok, headers, body }) {
  if (ok) return { ...addon.decodeHttpResponse(headers), body };
  throw badResponse("an application error in place of an HTTP response");
}

class HttpScheme {
  #raw;

  /** @param {import("./driver.js").Driver} driver */
  constructor(driver) {
    this.#raw = new RawScheme(driver, "http", RAW_CODEC);
  }

  /** @param {import("../index.js").HttpCallOptions<any>} options */
  async call(options) {
    return toHttpResponse(await this.#raw.call(toRawCall(options)));
  }

  /** @param {import("../index.js").HttpCallOptions<any>} options */
  async stream(options) {
    try {
      return toHttpResponse(await this.#raw.stream(toRawCall(options)));
    } catch (error) {
      discardBody(options?.body);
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
      const head = encodeHead(() => addon.encodeHttpResponse(status, reason, toPairs(headers)));
      return new Reply(body, { headers: head });
    };
    this.#raw.registerStream("", typeof handler === "function" ? serve : handler, options);
  }
}

module.exports = { HttpScheme };
