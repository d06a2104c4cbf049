// @grpc/grpc-js, with bodies as they are in place of protobuf. ../measuring.py has the contract.

"use strict";

const grpc = require("@grpc/grpc-js");
const load = require("../node/load.js");

const same = (bytes) => bytes;
const codecs = {
  requestSerialize: same,
  requestDeserialize: same,
  responseSerialize: same,
  responseDeserialize: same,
};
const service = {
  echo: { path: "/echo/echo", requestStream: false, responseStream: false, ...codecs },
};
const options = {
  "grpc.max_receive_message_length": -1,
  "grpc.enable_channelz": 0,
  "grpc.enable_retries": 0,
  "grpc.enable_http_proxy": 0,
  "grpc-node.max_session_memory": 1024,
  "grpc-node.flow_control_window": 8 << 20,
};
const [mode, peer] = process.argv.slice(2);

if (mode === "serve") {
  const server = new grpc.Server(options);
  server.addService(service, { echo: ({ request }, done) => done(null, request) });
  server.bindAsync("127.0.0.1:0", grpc.ServerCredentials.createInsecure(), (_, port) =>
    console.log(`listening on 127.0.0.1:${port}`),
  );
} else {
  const Client = grpc.makeGenericClientConstructor(service, "echo");
  const client = new Client(peer, grpc.credentials.createInsecure(), options);
  const echo = (body) =>
    new Promise((resolve, reject) =>
      client.echo(body, { deadline: Date.now() + 30_000 }, (error, body) =>
        error ? reject(error) : resolve({ body }),
      ),
    );
  load(echo).then(() => client.close());
}
