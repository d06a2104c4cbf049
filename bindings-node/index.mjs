export {
  BusinessError,
  Channel,
  Reply,
  TChannelError,
  decodeThrift,
  encodeThrift,
  loadMeta,
  loadThrift,
} from "./index.js";
