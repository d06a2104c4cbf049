"use strict";

// The public `Reply`, which a handler returns when a body is not enough.

/**
 * @template B
 * @template H
 */
class Reply {
  /**
   * @param {B} body
   * @param {import("../index.js").ReplyOptions<H>} [options]
   */
  constructor(body, options) {
    this.body = body;
    this.headers = options?.headers;
    this.ok = options?.ok ?? true;
    this.transportHeaders = options?.transportHeaders;
  }
}

module.exports = { Reply };
