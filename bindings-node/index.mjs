export { Channel, Reply, TChannelError } from "./index.js";
