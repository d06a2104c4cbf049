"use strict";

// The addon, and its types. `src/lib.rs` explains the methods.

/**
 * @typedef {{
 *   register(service: string | undefined, scheme: string, endpoint: string | undefined, streamed: boolean): number,
 *   publish(service: string | undefined, idl: Idl): void,
 *   maxThriftDepth(): number,
 *   maxMessageBytes(): number,
 *   listening(address: string): string,
 *   accepted(local: string, remote: string): number,
 *   connected(connection: number, local: string): void,
 *   closed(connection: number, cause?: string): void,
 *   read(connection: number, data: Uint8Array): void,
 *   submit(batch: Buffer, length: number, headers?: Uint8Array, body?: Uint8Array): string[],
 *   ping(peer?: string, timeout?: number): number,
 *   handshakeTimeout(): number,
 *   setPeers(service: string | undefined, peers: readonly string[]): void,
 *   found(lookup: number, answer?: Uint8Array, error?: string): void,
 *   advertise(service: string | undefined, routers: readonly string[], timeout?: number): number,
 *   unadvertise(service?: string, timeout?: number): number,
 *   discover(service: string, timeout?: number): number,
 *   stats(): string,
 *   metrics(): string,
 *   cancel(call: number): void,
 *   write(stream: number, chunk: Uint8Array): boolean,
 *   finish(stream: number): void,
 *   claim(ticket: number): number,
 *   taken(stream: number, length: number): void,
 *   fail(request: number, code: string, message: string): void,
 *   handlerFailed(request: number, service: string, endpoint: string, cause: string): string,
 *   close(timeout?: number): void,
 *   events(): number,
 *   wantsWrite(): boolean,
 *   writable(): number,
 *   output(connection: number): number,
 *   hasOutput(connection: number): boolean,
 *   take(into: Buffer): void,
 *   earlierTimeout(): number | null,
 *   expire(): void,
 * }} Engine
 */

/**
 * @typedef {{
 *   describe(): string,
 *   constant(file: number, name: string): number,
 *   encode(index: number, tape: Buffer, compact: boolean, maxDepth: number): number,
 *   decode(index: number, bytes: Uint8Array, compact: boolean, maxDepth: number): number,
 *   checkStreams(args: number, result: number): void,
 *   encodeItem(index: number, tape: Buffer, maxDepth: number): number,
 *   decodeItem(index: number, bytes: Uint8Array, maxDepth: number): number,
 *   encodeResult(result: number, thrown: number | undefined, tape: Buffer, maxDepth: number): number,
 *   decodeResult(result: number, failed: boolean, bytes: Uint8Array, maxDepth: number): number,
 *   take(into: Buffer): void,
 * }} Idl
 */

/**
 * @typedef {{
 *   structs: { name: string, kind: string, fields: string[], structs: (number | null)[] }[],
 *   names: string[],
 *   enums: string[][],
 *   services: [name: string, endpoint: string, args: number, result: number, oneway: boolean][][],
 *   files: [name: string, kind: string, index: number][][],
 * }} Description
 */

/** @typedef {{ code: number, message: string, extra: Record<string, string> }} Business */

/**
 * @type {{
 *   Engine: new (
 *     name: string, nodeVersion: string, peers: readonly string[], tls: boolean,
 *     numbers: Record<string, number>, texts: Record<string, string>,
 *   ) => Engine,
 *   Idl: new (path: string | undefined, includePaths: readonly string[]) => Idl,
 *   DEFAULT_MAX_THRIFT_DEPTH: number,
 *   HAS_TRACING: boolean,
 *   configureTracing(options: string[][]): void,
 *   isReporting(): boolean,
 *   flushNow(): boolean,
 *   flush(): Promise<boolean>,
 *   droppedSegments(): number,
 *   parseHeader(name: string, value: string): string[],
 *   formatHeader(name: string, fields: string[]): string,
 *   spanOf(baggage: Uint8Array): string,
 *   extract(headers: string[][]): string,
 *   startSpan(parent: string, kind: number, name: string, peer: string, layer: string, component: number): string,
 *   tagSpan(span: string, key: string, value: string): void,
 *   logSpan(span: string, fields: string[][]): void,
 *   failSpan(span: string, kind: string, message: string): void,
 *   endSpan(span: string): void,
 *   traceId(span: string): string,
 *   inject(span: string): [string, string][],
 *   correlation(span: string): [string, string][],
 *   correlate(span: string, key: string, value: string): string,
 *   encodeThriftHeaders(headers: string[][]): Buffer,
 *   decodeThriftHeaders(bytes: Buffer): [string, string][],
 *   encodeBusinessError(error: Business): Buffer,
 *   decodeBusinessError(headers: Buffer): Business | null,
 *   encodeHttpRequest(method: string, url: string, headers: string[][]): Buffer,
 *   decodeHttpRequest(bytes: Buffer): { method: string, url: string, headers: [string, string][] },
 *   encodeHttpResponse(status: number, reason: string, headers: string[][]): Buffer,
 *   decodeHttpResponse(bytes: Buffer): { status: number, reason: string, headers: [string, string][] },
 *   listenAddress(address: string): { host: string, port: number },
 *   detach(buffer: ArrayBufferLike): void,
 *   printable(text: string): string,
 *   passedOnErrors(): number[],
 *   errorNames(): Record<import("../index.js").ErrorCode, number>,
 * }}
 */
// @ts-expect-error: an addon has no declarations.
const addon = require("../tchannel.node");

const RELEASED_FROM = 16 * 1024;

/**
 * The bytes that an engine or an IDL has staged.
 * @param {Engine | Idl} engine
 * @param {number} length
 */
function take(engine, length) {
  const buffer = allocate(length);
  engine.take(buffer);
  return buffer;
}

/**
 * Frees a long buffer that nothing uses any more. V8 lets tens of megabytes of them pile up.
 * @param {Buffer} buffer
 */
function release(buffer) {
  if (buffer.length >= RELEASED_FROM && buffer.length === buffer.buffer.byteLength)
    addon.detach(buffer.buffer);
}

const SLAB = 64 * 1024;
let [slab, used] = [Buffer.alloc(0), 0];

/**
 * Node's own pool ends at 4 KiB, which is less than a turn's calls, and memory of its own costs a
 * buffer more than they do.
 * @param {number} length
 */
function allocate(length) {
  if (length > SLAB / 4) return Buffer.allocUnsafeSlow(length);
  if (used + length > slab.length) [slab, used] = [Buffer.allocUnsafeSlow(SLAB), 0];
  return slab.subarray(used, (used += length));
}

module.exports = { addon, release, take };
