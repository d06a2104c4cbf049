"use strict";

// SkyWalking tracing. `index.d.ts` describes it.

const { AsyncLocalStorage } = require("node:async_hooks");
const { native } = require("./error.js");
const { current } = require("./handling.js");
const { addon } = require("./native.js");
const { Field } = require("./records.js");

/** @typedef {import("../index.js").tracing.SpanOptions} SpanOptions */
/** @typedef {import("../index.js").tracing.Headers} Headers */
/** @typedef {(span: Span) => any} Work */

const [ENTRY, EXIT, LOCAL] = [0, 1, 2];
const SW8 = "sampled traceId segmentId spanId service instance endpoint address".split(" ");
const SW6 = [
  ...SW8.slice(0, 4),
  "instanceId",
  "entryInstanceId",
  "address",
  "entryEndpoint",
  "endpoint",
];

/**
 * The program's own span, and the request that was being handled when it began. A handler runs in
 * the context of whatever opened its connection, and a span from there must not count.
 * @type {AsyncLocalStorage<{ span: string, handling: unknown }>}
 */
const own = new AsyncLocalStorage();

/** @type {(handling: unknown) => string | undefined} */
const ownSpan = addon.HAS_TRACING
  ? (handling) => {
      const store = own.getStore();
      return store && store.handling === handling ? store.span : undefined;
    }
  : () => undefined;

function currentBytes() {
  const handling = current.getStore();
  return ownSpan(handling) ?? (handling ? addon.spanOf(handling.record.bytes(Field.BAGGAGE)) : "");
}

/** @param {object} object */
function pairsOf(object) {
  const entries =
    Symbol.iterator in object ? [.../** @type {any} */ (object)] : Object.entries(object);
  return entries
    .filter(([, value]) => value !== undefined)
    .map(([key, value]) => [String(key), String(value)]);
}

class Span {
  #bytes;

  /** @param {string} bytes */
  constructor(bytes) {
    this.#bytes = bytes;
  }

  get traceId() {
    return addon.traceId(this.#bytes) || undefined;
  }

  /**
   * @param {string} key
   * @param {unknown} value
   */
  tag(key, value) {
    addon.tagSpan(this.#bytes, String(key), String(value));
  }

  /** @param {object} fields */
  log(fields) {
    addon.logSpan(this.#bytes, pairsOf(fields));
  }

  /** @param {unknown} error */
  fail(error) {
    const [kind, message] = error instanceof Error ? [error.name, error.message] : ["error", error];
    addon.failSpan(this.#bytes, String(kind), String(message));
  }

  end() {
    addon.endSpan(this.#bytes);
  }

  inject() {
    return Object.fromEntries(addon.inject(this.#bytes));
  }

  /** @param {Work} work */
  run(work) {
    return own.run({ span: this.#bytes, handling: current.getStore() }, work, this);
  }
}

/**
 * Starts a span. With `work`, that runs under it and ends it.
 * @param {string} parent
 * @param {[kind: number, name: string, peer: string, layer: string]} opening
 * @param {[SpanOptions?, Work?] | [Work]} rest
 */
function start(parent, [kind, name, peer, usual], rest) {
  const [options, work] = typeof rest[0] === "function" ? [undefined, rest[0]] : [rest[0], rest[1]];
  const { layer = usual, component = 0 } = options ?? {};
  const span = new Span(
    native(() => addon.startSpan(parent, kind, String(name), String(peer), layer, component)),
  );
  if (!work) return span;
  /** @param {unknown} value */
  const ended = (value) => (span.end(), value);
  /** @param {unknown} error */
  const failed = (error) => {
    span.fail(error);
    throw ended(error);
  };
  try {
    const result = span.run(work);
    return typeof result?.then === "function" ? result.then(ended, failed) : ended(result);
  } catch (error) {
    return failed(error);
  }
}

/**
 * @param {string} name
 * @param {string[]} keys
 * @param {string} value
 */
function parse(name, keys, value) {
  const fields = native(() => addon.parseHeader(name, String(value)));
  const entries = keys.map((key, at) => [
    key,
    /^(span|.*nstance)Id$/.test(key) ? Number(fields[at]) : fields[at],
  ]);
  return { ...Object.fromEntries(entries), sampled: fields[0] === "1" };
}

/**
 * @param {string} name
 * @param {string[]} keys
 * @param {Record<string, unknown>} header
 */
function format(name, keys, header) {
  const fields = keys.slice(1).map((key) => String(header[key] ?? ""));
  return native(() => addon.formatHeader(name, [header.sampled ? "1" : "0", ...fields]));
}

const tracing = Object.freeze({
  configure: (options = {}) => native(() => addon.configureTracing(pairsOf(options))),
  flush: () => addon.flush(),
  droppedSegments: () => addon.droppedSegments(),
  currentSpan: () => new Span(currentBytes()),
  traceId: () => addon.traceId(currentBytes()) || undefined,
  /** @type {(name: string, work?: Work) => unknown} */
  span: (name, work) => start(currentBytes(), [LOCAL, name, "", ""], [undefined, work]),
  /** @type {(name: string, headers: Headers, ...rest: [SpanOptions?, Work?] | [Work]) => unknown} */
  entrySpan: (name, headers, ...rest) =>
    start(addon.extract(pairsOf(headers)), [ENTRY, name, "", "http"], rest),
  /** @type {(name: string, peer: string, ...rest: [SpanOptions?, Work?] | [Work]) => unknown} */
  exitSpan: (name, peer, ...rest) => start(currentBytes(), [EXIT, name, peer, ""], rest),
  /** @param {Headers} headers */
  extract: (headers) => new Span(addon.extract(pairsOf(headers))),
  inject: () => new Span(currentBytes()).inject(),
  correlation: () => Object.fromEntries(addon.correlation(currentBytes())),
  /** @type {(key: string, value: string) => Span} */
  correlate: (key, value) =>
    new Span(native(() => addon.correlate(currentBytes(), String(key), String(value)))),
  parseSw8: parse.bind(undefined, "sw8", SW8),
  formatSw8: format.bind(undefined, "sw8", SW8),
  parseSw6: parse.bind(undefined, "sw6", SW6),
  formatSw6: format.bind(undefined, "sw6", SW6),
});

// The reporter's thread keeps no process alive, so what it has left is sent now.
process.once("exit", () => addon.isReporting() && addon.flushNow());

module.exports = { ownSpan, tracing };
