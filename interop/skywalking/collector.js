// A gRPC collector made of the stubs that SkyWalking's own Node agent ships. It prints each message as
// a line of JSON. Its arguments are its port, "Compat" for the services of 8.0 or else "", and perhaps a
// PEM file with a key and its certificate.

const { readFileSync } = require("node:fs");
const grpc = require("@grpc/grpc-js");

const [port, variant, pem] = process.argv.slice(2);
const stubs = (path) => require(`skywalking-backend-js/lib/proto/${path}`);
const { Commands } = stubs("common/Common_pb");

function print(call, message) {
  const [token] = call.metadata.get("authentication");
  console.log(JSON.stringify({ path: call.getPath(), token, ...message.toObject() }));
}

function unary(call, answer) {
  print(call, call.request);
  answer(null, new Commands());
}

const server = new grpc.Server();
server.addService(stubs(`management/Management${variant}_grpc_pb`).ManagementServiceService, {
  reportInstanceProperties: unary,
  keepAlive: unary,
});
server.addService(
  stubs(`language-agent/Tracing${variant}_grpc_pb`).TraceSegmentReportServiceService,
  {
    collect(call, answer) {
      call.on("data", (segment) => print(call, segment));
      call.on("end", () => answer(null, new Commands()));
    },
  },
);
const credentials = pem
  ? grpc.ServerCredentials.createSsl(null, [
      { private_key: readFileSync(pem), cert_chain: readFileSync(pem) },
    ])
  : grpc.ServerCredentials.createInsecure();
server.bindAsync(`127.0.0.1:${port}`, credentials, (error, bound) => {
  if (error) throw error;
  console.log(`listening on 127.0.0.1:${bound}`);
});
