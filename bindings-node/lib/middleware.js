"use strict";

// Code that runs around every handler, or around every call.

const { Reply } = require("./reply.js");

/**
 * @template {Function} F
 * @param {readonly F[] | undefined} stack
 * @param {string} name
 */
function checkStack(stack = [], name) {
  if (!Array.isArray(stack) || stack.some((middleware) => typeof middleware !== "function"))
    throw new TypeError(`${name} must be an array of functions`);
  return /** @type {F[]} */ ([...stack]);
}

/**
 * Puts the first middleware outermost. `next()` passes on what the middleware was given.
 * @template M, R
 * @param {readonly ((message: M, next: (message?: M) => Promise<R>) => any)[]} stack
 * @param {(message: M) => Promise<R>} end
 * @returns {(message: M) => Promise<R>}
 */
const chain = (stack, end) =>
  stack.reduceRight(
    (/** @type {(message: M) => Promise<R>} */ inner, outer) => async (message) =>
      outer(message, (changed = message) => inner(changed)),
    end,
  );

/**
 * @param {readonly import("../index.js").InboundMiddleware[]} stack
 * @param {(request: any) => unknown} handler
 */
function aroundHandler(stack, handler) {
  if (stack.length === 0) return handler;
  return chain(stack, async (request) => {
    const result = await handler(request);
    return /** @type {any} */ (result instanceof Reply ? result : new Reply(result));
  });
}

module.exports = { aroundHandler, chain, checkStack };
