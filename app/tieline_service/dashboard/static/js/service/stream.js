// One subscription to a plant. Estimates come in the binary format, which needs no parsing.

import { address, plantPath, token } from "./api.js";

const HEADER_BYTES = 16;
const TOPIC_OF_KIND = { 3: "estimate", 4: "settled" };

/** A row is seq, t, flags, the states, inputs and signals, and then their standard deviations. */
export const [SEQ, TIME, FLAGS, VALUES] = [0, 1, 2, 3];

/** Resolves once the socket is open or abandoned. Calls `onClose()` unless it is `signal` that ends it. */
export function subscribe(id, query, { onRecord, onClose, signal }) {
  if (signal.aborted) return Promise.resolve();
  const url = address(`${plantPath(id)}/stream`, { ...query, std: true, signals: true, format: "binary" });
  url.protocol = url.protocol.replace("http", "ws");
  const socket = new WebSocket(url);
  socket.binaryType = "arraybuffer";
  socket.onmessage = ({ data }) => {
    for (const record of typeof data === "string" ? JSON.parse(data) : unpack(data)) {
      if (!signal.aborted) onRecord(record);
    }
  };
  socket.onclose = onClose;
  signal.addEventListener("abort", () => {
    socket.onmessage = socket.onclose = null;
    // Closing in the middle of the handshake would be reported as a failure.
    if (socket.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close();
    else socket.close();
  });
  return new Promise((resolve) => {
    signal.addEventListener("abort", resolve);
    socket.onopen = () => {
      socket.send(JSON.stringify({ type: "auth", token: token.value ?? "" }));
      resolve();
    };
  });
}

function unpack(message) {
  const header = new DataView(message);
  const type = TOPIC_OF_KIND[header.getUint8(3)];
  const width = VALUES + 2 * (header.getUint32(8, true) + header.getUint32(12, true));
  const numbers = new Float64Array(message, HEADER_BYTES);
  return Array.from({ length: header.getUint32(4, true) }, (_, index) => {
    const row = numbers.subarray(index * width, (index + 1) * width);
    return { type, seq: row[SEQ], row };
  });
}
