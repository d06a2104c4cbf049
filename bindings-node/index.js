"use strict";

const { Channel } = require("./lib/channel.js");
const { BusinessError, TChannelError } = require("./lib/error.js");
const { decodeThrift, encodeThrift, loadMeta, loadThrift } = require("./lib/idl.js");
const { Reply } = require("./lib/reply.js");
const { tracing } = require("./lib/tracing.js");

module.exports = {
  BusinessError,
  Channel,
  Reply,
  TChannelError,
  decodeThrift,
  encodeThrift,
  loadMeta,
  loadThrift,
  tracing,
};
