/// <reference types="node" />

/** Raw headers or a raw body. A string is sent as UTF-8, and nothing as no bytes. */
export type Bytes = Uint8Array | string | null | undefined;

/** JSON application headers, or transport headers. */
export type Headers = Record<string, string>;

/** Why a call got no response. All but the last are TChannel's error codes. */
export type ErrorCode =
  | "timeout"
  | "cancelled"
  | "busy"
  | "declined"
  | "unexpected"
  | "bad-request"
  | "network"
  | "unhealthy"
  | "protocol"
  | "no-peer-available";

/** A call got no response. A handler may throw one of its own, to send it to its caller. */
export class TChannelError extends Error {
  constructor(code: ErrorCode, message?: string, options?: { cause?: unknown });
  readonly code: ErrorCode;
}

/** Takes a channel's log lines, as `console`, pino and winston do. */
export interface Logger {
  debug?(line: string): void;
  warn(line: string): void;
  error(line: string): void;
}

/** Times are milliseconds. */
export interface ChannelOptions {
  /** The service that the channel serves, and its name as a caller. */
  name: string;
  /** Where calls without a `peer` go. Each goes to the one with the fewest calls in flight. */
  peers?: readonly string[];
  /** By default warnings and errors go to the console. */
  logger?: Logger;
  /** Tells peers which process this is. */
  processName?: string;
  /** The checksum of outbound calls. Default: `"crc32c"`. */
  checksum?: "none" | "crc32" | "crc32c" | "farmhash";
  /** Headers plus body of one message, in either direction. Default: 64 MiB. */
  maxMessageBytes?: number;
  /** Bytes of messages that are still arriving on one connection. Default: 128 MiB. */
  maxConnectionBufferBytes?: number;
  /** Bytes of messages that are still arriving on all connections. Default: 1 GiB. */
  maxChannelBufferBytes?: number;
  /** Inbound calls in flight on one connection. Default: 10,000. */
  maxInboundCalls?: number;
  /** Answers that may queue on a connection before it is no longer read. Default: 4 MiB. */
  maxUnsentBytes?: number;
  /** How deeply the values in a Thrift body may nest, up to 256. Default: 64. */
  maxThriftDepth?: number;
  /** For a call with no `timeout` that is made outside a handler. Default: 30 s. */
  callTimeout?: number;
  /** For dialing and the handshake together. Default: 5 s. */
  handshakeTimeout?: number;
  /** Silence after which a peer is pinged; 0 turns keepalive off. Default: 30 s. */
  keepaliveInterval?: number;
  /** Further silence after which the peer counts as dead. Default: 30 s. */
  keepaliveTimeout?: number;
  /** How long closing waits for running calls. Default: 30 s. */
  drainTimeout?: number;
}

export interface PingOptions {
  /** `host:port`; by default one of the channel's `peers`. */
  peer?: string;
  /** Milliseconds to wait. */
  timeout?: number;
  /** Cancels it: the promise rejects with the code `"cancelled"` and the reason as `cause`. */
  signal?: AbortSignal;
}

/** Inside a handler, a call inherits that request's deadline, cancellation and trace. */
export interface CallOptions<B, H> extends PingOptions {
  service: string;
  endpoint: string;
  body?: B;
  /** The application headers. */
  headers?: H;
  /** The caller's name; by default the channel's. */
  caller?: string;
  /** False makes a call inside a handler independent of that request. */
  inherit?: boolean;
  /** Such as the shard key `sk`. */
  transportHeaders?: Headers;
}

/** What a handler answered. */
export interface Response<B, H> {
  /** False for an application error, which `body` then describes. */
  ok: boolean;
  body: B;
  headers: H;
  /** Other than `as`. */
  transportHeaders: Headers;
}

/** An inbound call. The read-only members are getters, which spreading leaves out. */
export interface Request<B, H> {
  body: B;
  headers: H;
  readonly service: string;
  readonly endpoint: string;
  readonly scheme: string;
  /** The name that the caller gave itself. */
  readonly caller: string;
  /** The caller's address. A call to it goes back over an existing connection. */
  readonly peer: string;
  /** Other than `as` and `cn`. */
  readonly transportHeaders: Headers;
  /** The milliseconds that the caller had left when the request arrived. */
  readonly timeout: number;
  /** Aborts if the call is cancelled, times out or loses its connection. */
  readonly signal: AbortSignal;
}

export interface ReplyOptions<H> {
  /** The application headers. */
  headers?: H;
  /** False for an application error. */
  ok?: boolean;
  /** Such as the failure domain `fd`. */
  transportHeaders?: Headers;
}

/** What a handler returns when a body is not enough. */
export class Reply<B = unknown, H = never> {
  constructor(body: B, options?: ReplyOptions<H>);
  readonly body: B;
  readonly headers: H | undefined;
  readonly ok: boolean;
  readonly transportHeaders: Headers | undefined;
}

export interface RegisterOptions {
  /** The service to serve; by default the channel's own. */
  service?: string;
}

export type RawHandler = (
  request: Request<Buffer, Buffer>,
) => Bytes | Reply<Bytes, Bytes> | void | PromiseLike<Bytes | Reply<Bytes, Bytes> | void>;

/** Returns a body, a `Reply`, or a promise of either. */
export type JsonHandler<B = any> = (request: Request<B, Headers>) => unknown;

/** Calls and handlers whose headers and body are bytes. */
export interface RawScheme {
  call(options: CallOptions<Bytes, Bytes>): Promise<Response<Buffer, Buffer>>;
  /** Serves `endpoint`, in place of any earlier handler. */
  register(endpoint: string, handler: RawHandler, options?: RegisterOptions): void;
}

/** Calls and handlers whose headers and body are JSON. */
export interface JsonScheme {
  call<B = any>(options: CallOptions<unknown, Headers>): Promise<Response<B, Headers>>;
  /** Serves `endpoint`, in place of any earlier handler. */
  register<B = any>(endpoint: string, handler: JsonHandler<B>, options?: RegisterOptions): void;
}

/** A struct, a union or an exception of an IDL. An exception is a class, made from its fields. */
export interface ThriftType {
  readonly name: string;
}

/** A method of an IDL's service, such as `idl.KeyValue.get`. */
export interface ThriftMethod {
  /** `Service::method`. */
  readonly endpoint: string;
  /** The struct of its arguments. */
  readonly args: ThriftType;
  /** The struct of its result: `success`, or one of its exceptions. */
  readonly result: ThriftType;
}

/** `body` holds the method's arguments by name. */
export interface ThriftCallOptions extends Omit<CallOptions<object, Headers>, "endpoint"> {
  method: ThriftMethod;
}

/** Calls and handlers of an IDL's methods. */
export interface ThriftScheme {
  /** The response's body is the return value. A declared exception is thrown. */
  call<B = any>(options: ThriftCallOptions): Promise<Response<B, Headers>>;
  /**
   * Serves `method`, and offers its IDL to callers. The request's body holds the arguments by name.
   * The handler returns the method's value or a `Reply` with it, or throws a declared exception.
   */
  register<B = any>(method: ThriftMethod, handler: JsonHandler<B>, options?: RegisterOptions): void;
}

export interface ThriftOptions {
  /** Default: `"binary"`. */
  protocol?: "binary" | "compact";
}

/**
 * Reads an IDL file, and returns its structs, enums, constants, services and includes by name. An
 * include that is not beside its file is looked for in `includePaths`.
 */
export function loadThrift<T = any>(
  path: string | URL,
  options?: { includePaths?: readonly string[] },
): T;

/** `loadThrift` for the `Meta` service that every channel has, to call it or to replace a method. */
export function loadMeta(): { Meta: Record<"health" | "thriftIDL" | "versionInfo", ThriftMethod> };

/** The bytes of a value. One that does not fit is a `TypeError`, which names the field. */
export function encodeThrift(type: ThriftType, value: object, options?: ThriftOptions): Buffer;

/** The reverse of `encodeThrift`. */
export function decodeThrift<T = any>(
  type: ThriftType,
  bytes: Uint8Array,
  options?: ThriftOptions,
): T;

/** A client and a server for one service. An idle client does not keep the process alive. */
export class Channel {
  constructor(options: ChannelOptions);
  readonly name: string;
  readonly raw: RawScheme;
  readonly json: JsonScheme;
  readonly thrift: ThriftScheme;
  /** The address that `listen` bound. */
  get hostPort(): string | undefined;
  /** Calls and handlers of any arg scheme, whose headers and body the program encodes itself. */
  scheme(name: string): RawScheme;
  /** Serves every endpoint that has no handler of its own, in any scheme. */
  registerFallback(handler: RawHandler, options?: RegisterOptions): void;
  /**
   * Listens on `host:port`, and gives the address bound. No host means loopback, and port 0 any
   * free port. A channel listens on one address.
   */
  listen(address?: string): Promise<string>;
  /** Checks that a peer answers, and gives the milliseconds that took. */
  ping(options?: PingOptions): Promise<number>;
  /**
   * Stops listening, declines new calls, and waits for running ones. What still runs after
   * `timeout`, by default `drainTimeout`, is cancelled. In one of the channel's own handlers it
   * starts this and does not wait.
   */
  close(options?: { timeout?: number }): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}
