// npm tchannel as a peer. ../README.md has the contract.

"use strict";

const { readFileSync } = require("node:fs");
const { createInterface } = require("node:readline");
const { Readable } = require("node:stream");
const TChannel = require("tchannel");
const TChannelHTTP = require("tchannel/as/http");
const TChannelJSON = require("tchannel/as/json");
const TChannelThrift = require("tchannel/as/thrift");

const checksumType = ["none", "crc32", "farmhash", "crc32c"].indexOf(process.argv[2] ?? "crc32c");
const root = new TChannel({ timeoutCheckInterval: 50, timeoutFuzz: 0 });
const channel = root.makeSubChannel({ serviceName: "peer" });
const json = new TChannelJSON();

function raw(endpoint, handler) {
  channel.register(endpoint, (req, res, headers, body) => {
    res.headers.as = "raw";
    handler(res, headers, body);
  });
}
raw("echo", (res, headers, body) => res.sendOk(headers, body));
raw("fail", (res, headers, body) => res.sendNotOk(headers, body));
raw("busy", (res) => res.sendError("Busy", "try later"));
raw("throw", (res) => res.sendError("UnexpectedError", "thrown"));
raw("hang", () => console.log("event hang"));
json.register(channel, "jecho", null, (_, req, head, body, done) =>
  done(null, { ok: true, head, body }),
);
json.register(channel, "jfail", null, (_, req, head, body, done) =>
  done(null, { ok: false, head: null, body: { type: "error", message: "boom" } }),
);

const thrift = new TChannelThrift({ source: readFileSync("simple.thrift", "ascii") });
thrift.register(channel, "SimpleService::Call", null, (_, req, head, { arg }, done) =>
  done(null, { ok: true, head, body: arg }),
);
thrift.register(channel, "SimpleService::Simple", null, (_, req, head, args, done) =>
  done(null, { ok: false, typeName: "simpleErr", body: { message: "boom" } }),
);

function streamed(endpoint, handler) {
  channel.register(endpoint, { streamed: true }, (req, buildResponse) =>
    req.withArg2((error, headers) => {
      const res = buildResponse({ streamed: true, headers: { as: "raw" } });
      res.setOk(true);
      res.arg2.end(headers);
      handler(req, res);
    }),
  );
}
streamed("mirror", (req, res) => (req.streamed ? req.arg3.pipe(res.arg3) : res.arg3.end(req.arg3)));
streamed("broken", (req, res) => {
  res.arg3.write(Buffer.of(0));
  setTimeout(() => res.sendError("Busy", "try later"), 20);
});

const http = new TChannelHTTP();
const web = root.makeSubChannel({ serviceName: "web" });
const values = (head, wanted) =>
  head.headerPairs.filter(([name]) => name.toLowerCase() === wanted).map(([, value]) => value);
const whole = (stream, bytes, done) => (stream ? stream.onValueReady(done) : done(null, bytes));
http.setHandler(web, ({ head, bodyStream, bodyArg }, res) => {
  // The library makes a header of each part between commas.
  const headers = { "x-a": values(head, "x-a").join(", "), "x-line": `${head.method} ${head.url}` };
  const response = { statusCode: 201, statusMessage: head.url, headers };
  whole(bodyStream, bodyArg, (error, body) => res.sendResponse(response, body));
});

function report(error, ok, ...args) {
  if (error) {
    const code = error.errorCode ?? (error.type.endsWith("timeout") ? 1 : 7);
    console.log(`error ${code} ${JSON.stringify(error.message)}`);
  } else {
    console.log(ok ? "ok" : "failed", ...args.map((arg) => `x${Buffer.from(arg).toString("hex")}`));
  }
}

function call(host, scheme, serviceName, endpoint, timeout, _cancelAfter, ...args) {
  const [headers, body] = args.map((arg) => Buffer.from(arg.slice(1), "hex"));
  const options = { host, serviceName, checksumType, timeout: +timeout, hasNoParent: true };
  const request = channel.request({ ...options, headers: { as: scheme, cn: "peer" } });
  if (scheme === "raw") {
    return request.send(endpoint, headers, body, (error, res, ...got) =>
      report(error, res?.ok, ...got),
    );
  }
  if (scheme === "thrift") {
    return thrift.send(
      request,
      `SimpleService::${endpoint}`,
      JSON.parse(headers),
      JSON.parse(body),
      (error, res) => {
        if (error) return report(error);
        const result = res.ok
          ? { success: res.body }
          : { [res.typeName]: { message: res.body.message } };
        report(null, res.ok, JSON.stringify(res.head), JSON.stringify(result));
      },
    );
  }
  json.send(request, endpoint, JSON.parse(headers), JSON.parse(body), (error, res) => {
    if (error) return report(error);
    const got = res.ok ? res.body : { type: res.body.type, message: res.body.message };
    report(null, res.ok, JSON.stringify(res.head), JSON.stringify(got));
  });
}

const PATTERN = Buffer.alloc(
  100_400,
  Uint8Array.from({ length: 251 }, (_, at) => at),
);

function stream(host, endpoint, timeout, count) {
  const options = {
    host,
    serviceName: "peer",
    timeout: +timeout,
    hasNoParent: true,
    streamed: true,
  };
  const request = channel.request({ ...options, headers: { as: "raw", cn: "peer" } });
  const chunks = Readable.from(Array(+count).fill(PATTERN));
  let done = (...result) => {
    done = () => {};
    report(...result);
  };
  request.errorEvent.on((error) => done(error));
  request.sendStreams(endpoint, "h", chunks, (error, req, res) => {
    if (error) return done(error);
    res.errorEvent.on((error) => done(error));
    res.withArg23((error, headers, body) => {
      const right = body?.equals(Buffer.alloc(body.length, PATTERN)) ? body.length : 0;
      done(error, true, headers, `${right}`);
    });
  });
}

function fetch(host, method, url, hex) {
  const options = { host, serviceName: "web", timeout: 20_000, hasNoParent: true, streamed: true };
  const request = Readable.from([Buffer.from(hex.slice(1), "hex")]);
  Object.assign(request, { method, url, headers: { "x-a": "1, 2" } });
  const sent = channel.request({ ...options, headers: { cn: "peer" } });
  http.sendRequest(sent, request, Date.now(), (error, head, bodyStream, bodyArg) => {
    if (error) return report(error);
    const summary = `${head.statusCode} ${values(head, "x-a").join("+")} ${values(head, "x-line")}`;
    whole(bodyStream, bodyArg, (error, body) => report(error, true, summary, body));
  });
}

function ping(host) {
  const connection = channel.peers.get(host).getIdentifiedOutConnection();
  connection.pingResponseEvent.on(() => report(null, true, "", ""));
  connection.ping();
}

root.listen(0, "127.0.0.1", () => {
  console.log(`listening on ${root.hostPort}`);
  createInterface({ input: process.stdin })
    .on("line", (line) => {
      const [command, host, ...args] = line.split(" ");
      channel.waitForIdentified({ host }, (error) =>
        error ? report(error) : { call, ping, stream, http: fetch }[command](host, ...args),
      );
    })
    .on("close", () => process.exit());
});
