// Prints every final: npm install && node subscriber.mjs. Earlier events are not replayed.
import { existsSync } from "node:fs";
import { decode } from "@msgpack/msgpack";
import { Subscriber } from "zeromq";

const session = process.env.XDG_RUNTIME_DIR || `/run/user/${process.getuid()}`;
const directory = process.env.KIKU_RUNTIME_DIR || `${session}/kiku`; // the system's is /run/kiku
if (!existsSync(`${directory}/events.sock`)) {
  console.error(`waiting for a daemon in ${directory}; KIKU_RUNTIME_DIR names another`);
}
const socket = new Subscriber();
socket.connect(`ipc://${directory}/events.sock`);
socket.subscribe(""); // or "mic/" for one stream, or "mic/final"

for await (const [, body] of socket) {
  const event = decode(body);
  if (event.type === "final" && event.text) {
    console.log(`${event.stream}: ${event.text}`);
  }
}
