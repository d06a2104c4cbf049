// npm tchannel. ../measuring.py has the contract.

"use strict";

const TChannel = require("tchannel");
const load = require("../node/load.js");

const root = new TChannel({ trace: false });
const channel = root.makeSubChannel({ serviceName: "echo" });
const [mode, host] = process.argv.slice(2);

function echo(body) {
  const headers = { as: "raw", cn: "echo" };
  const request = channel.request({
    host,
    serviceName: "echo",
    headers,
    timeout: 30_000,
    hasNoParent: true,
  });
  return new Promise((resolve, reject) =>
    request.send("echo", "", body, (error, res, _, body) =>
      error ? reject(error) : resolve({ body }),
    ),
  );
}

if (mode === "serve") {
  channel.register("echo", (req, res, headers, body) => {
    res.headers.as = "raw";
    res.sendOk(headers, body);
  });
  root.listen(0, "127.0.0.1", () => console.log(`listening on ${root.hostPort}`));
} else {
  channel.waitForIdentified({ host }, () => load(echo).then(() => root.close()));
}
