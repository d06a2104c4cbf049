// @grpc/grpc-js, with the endpoints of our workers that ../overload.py calls.

"use strict";

const grpc = require("@grpc/grpc-js");

const method = (name) => ({
  path: `/worker/${name}`,
  requestDeserialize: String,
  responseSerialize: Buffer.from,
});
let [started, late] = [0, 0];

const server = new grpc.Server();
server.addService(
  { compute: method("compute"), counts: method("counts") },
  {
    compute({ request: deadline }, done) {
      started++;
      if (1000 * (performance.timeOrigin + performance.now()) > Number(deadline)) late++;
      for (const until = performance.now() + 5; performance.now() < until;);
      done(null, "");
    },
    counts: (_, done) => done(null, `${started} ${late}`),
  },
);
server.bindAsync("127.0.0.1:0", grpc.ServerCredentials.createInsecure(), (_, port) =>
  console.log(`listening on 127.0.0.1:${port}`),
);
