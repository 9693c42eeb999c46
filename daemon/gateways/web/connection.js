// A WebSocket to the daemon that reconnects with exponential backoff.

const INITIAL_RETRY_MS = 250;
const MAX_RETRY_MS = 3000;
/** For the handshake and the daemon's first message, which may be a large page of events. */
const OPEN_TIMEOUT_MS = 15000;
const POLICY_VIOLATION = 1008;
/** Tells the daemon that the page has abandoned this socket, and will reconnect. */
const RECONNECTING = 4000;
const WRONG_TOKEN = "wrong token";
const BAD_REQUEST = 400;
const NOT_CONNECTED = "The daemon is not connected.";

class Connection {
  /** Whether the daemon has replied to this socket's hello message. */
  isConnected = false;
  #socket = null;
  #timer = null;
  #retryMs = INITIAL_RETRY_MS;

  /**
   * `buildHello()` returns each socket's first message. `onDisconnect` gets the close code and reason, and
   * returns whether to reconnect. An open socket fails after `timeoutMs` without a message.
   */
  constructor(path, { buildHello, onMessage, onDisconnect, timeoutMs }) {
    Object.assign(this, { path, buildHello, onMessage, onDisconnect, timeoutMs });
  }

  open() {
    this.close();
    const url = new URL(this.path, location.href);
    url.protocol = url.protocol.replace("http", "ws");
    const socket = (this.#socket = new WebSocket(url));
    socket.onopen = () => socket.send(JSON.stringify(this.buildHello()));
    socket.onclose = (event) => this.#handleDisconnect(event);
    socket.onmessage = ({ data }) => {
      this.isConnected = true;
      this.#retryMs = INITIAL_RETRY_MS;
      this.#restartTimeout();
      this.onMessage(JSON.parse(data));
    };
    this.#restartTimeout();
  }

  send(message) {
    this.#socket.send(ArrayBuffer.isView(message) ? message : JSON.stringify(message));
  }

  close() {
    clearTimeout(this.#timer);
    this.isConnected = false;
    if (!this.#socket) return;
    this.#socket.onopen = this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close(RECONNECTING);
    this.#socket = null;
  }

  #restartTimeout() {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#handleDisconnect({}), this.isConnected ? this.timeoutMs : OPEN_TIMEOUT_MS);
  }

  #handleDisconnect({ code, reason }) {
    this.close();
    if (!this.onDisconnect(code, reason)) return;
    this.#timer = setTimeout(() => this.open(), this.#retryMs);
    this.#retryMs = Math.min(2 * this.#retryMs, MAX_RETRY_MS);
  }
}

/** Sends a POST to the daemon. Its errors have a `message` for the user, and any HTTP `status`. */
async function postRequest(path, token, body, signal) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  // Under the page's referrer policy, some browsers would send the Origin "null".
  const options = { method: "POST", headers, body, signal, referrerPolicy: "same-origin" };
  const response = await fetch(path, options).catch(() => {
    throw new Error(NOT_CONNECTED);
  });
  if (!response.ok) throw Object.assign(new Error((await response.text()).trim()), { status: response.status });
  return response;
}
