// npm tchannel's relay. ../router.py has the contract.

"use strict";

const TChannel = require("tchannel");
const RelayHandler = require("tchannel/relay_handler");

const root = new TChannel({ trace: false, useLazyHandling: true, useLazyRelaying: true });
const channel = root.makeSubChannel({ serviceName: "echo", peers: [process.argv[2]] });
channel.handler = new RelayHandler(channel);
root.listen(0, "127.0.0.1", () => console.log(`listening on ${root.hostPort}`));
