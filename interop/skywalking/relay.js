// Has SkyWalking's own Node agent read the sw8 header in its argument, and write it back with its fields.

const { ContextCarrier } = require("skywalking-backend-js/lib/trace/context/ContextCarrier");

const carrier = ContextCarrier.from({ sw8: process.argv[2] });
const { traceId, segmentId, spanId, service, serviceInstance, endpoint, clientAddress } = carrier;
const fields = [
  `${traceId}`,
  `${segmentId}`,
  spanId,
  service,
  serviceInstance,
  endpoint,
  clientAddress,
];
console.log(JSON.stringify([carrier.value, fields]));
