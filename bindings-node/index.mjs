export {
  BusinessError,
  Channel,
  Reply,
  TChannelError,
  decodeThrift,
  encodeThrift,
  loadMeta,
  loadThrift,
  tracing,
} from "./index.js";
