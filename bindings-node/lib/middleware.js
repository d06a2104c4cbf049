"use strict";

// Composes middleware: the functions that run around every handler or around every call.

const { Reply } = require("./reply.js");

/**
 * Wraps `end` in `stack`, the first middleware outermost. `next()` without an argument passes on
 * the message that the middleware was given.
 * @template M, R
 * @param {readonly ((message: M, next: (message?: M) => Promise<R>) => any)[]} stack
 * @param {(message: M) => Promise<R>} end
 * @returns {(message: M) => Promise<R>}
 */
const composeMiddleware = (stack, end) =>
  stack.reduceRight(
    (/** @type {(message: M) => Promise<R>} */ inner, outer) => async (message) =>
      outer(message, (changed = message) => inner(changed)),
    end,
  );

/**
 * @param {readonly import("../index.js").InboundMiddleware[]} stack
 * @param {(request: any) => unknown} handler
 */
function wrapHandler(stack, handler) {
  if (stack.length === 0) return handler;
  return composeMiddleware(stack, async (request) => {
    const result = await handler(request);
    return /** @type {any} */ (result instanceof Reply ? result : new Reply(result));
  });
}

module.exports = { composeMiddleware, wrapHandler };
