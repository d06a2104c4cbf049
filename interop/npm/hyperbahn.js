// npm tchannel with its own Hyperbahn client. ../README.md has the contract.

"use strict";

const { createInterface } = require("node:readline");
const TChannel = require("tchannel");
const TChannelJSON = require("tchannel/as/json");
const HyperbahnClient = require("tchannel/hyperbahn");

const [tchannel, json] = [new TChannel(), new TChannelJSON()];
const served = tchannel.makeSubChannel({ serviceName: "npm" });
json.register(served, "echo", null, (_, req, head, body, done) =>
  done(null, { ok: true, head: null, body: `npm ${body}` }),
);
const report = (error, result) => console.log(error ? `error ${error.message}` : `ok ${result}`);

tchannel.listen(0, "127.0.0.1", () => {
  const client = new HyperbahnClient({
    tchannel,
    serviceName: "npm",
    hostPortList: process.argv.slice(2),
    hardFail: true,
  });
  const commands = {
    call(serviceName) {
      const options = { serviceName, timeout: 10_000, hasNoParent: true };
      const request = client.getClientChannel({ serviceName }).request(options);
      json.send(request, "echo", null, "hello", (error, res) => report(error, res?.body));
    },
    discover: (serviceName) => client.discover({ serviceName, timeout: 10_000 }, report),
    unadvertise() {
      client.once("unadvertised", () => report(null, ""));
      client.unadvertise();
    },
  };
  client.once("advertised", () => console.log(`listening on ${tchannel.hostPort}`));
  client.advertise();
  createInterface({ input: process.stdin }).on("line", (line) => {
    const [command, service] = line.split(" ");
    commands[command](service);
  });
});
