// Connects the controls to the panes and the daemon. The options are stored in the URL.

/** The daemon sends a message at least every 2 s. */
const EVENTS_TIMEOUT_MS = 6000;
/** A shorter backlog of microphone audio is not shown while the connection is up. */
const MIN_SHOWN_BACKLOG_S = 3;
const NOTICE_MS = 20000;

const getUrlParameters = () => new URLSearchParams(location.search);
const isOverlay = getUrlParameters().has("overlay");
let token = getUrlToken() ?? sessionStorage.getItem("token");
let isLocked = false;
let hasConnected = false;
let microphone = null;
let connectionStatus = "Connecting…";
/** By pane ID: the element that had the focus when the pane was left. */
const lastFocused = new Map();
let shownPane = getPaneId();
/** Aborts the requests in flight when the connection fails. */
let connectionController = new AbortController();
let noticeTimer = null;
/** Warnings in the initial replay are not shown. */
let hasReplayed = false;

const transcript = new Transcript();
const view = new View(transcript, { onSelectStream: applyOptions, onOpenSession: openSession });
const overlay = new Overlay({
  stream: getUrlParameters().get("stream"),
  fillers: getUrlParameters().get("fillers") === "1",
});
const loaderOptions = { getToken: () => token, getSignal: () => connectionController.signal };
const archive = new Archive(loaderOptions, openSession);
const reader = new Reader(loaderOptions);

const events = new Connection("events", {
  timeoutMs: EVENTS_TIMEOUT_MS,
  // An overlay gets no replay, which would look like live speech.
  buildHello: () => (isOverlay ? { token } : { token, recent: true, ...transcript.cursor }),
  onMessage: (message) => (message.type === "events" ? handleEvents(message) : words.handleMessage(message)),
  onDisconnect(code, reason) {
    isLocked = code === POLICY_VIOLATION && reason === WRONG_TOKEN;
    showStatus(isLocked ? (token ? "Wrong token" : "Locked") : "Reconnecting…");
    if (isLocked) getElement("token").select();
    connectionController.abort();
    transcript.clearOpenUtterances();
    view.addEntries([]);
    overlay.clearCaptions();
    words.handleDisconnect();
    return !isLocked;
  },
});
const words = new Words(events);

const uplink = new Uplink({
  getToken: () => token,
  onChange: renderHeader,
  onName(name) {
    if (name !== "browser") showNotice(`Another microphone was “browser”, so this one is “${name}”.`, false);
    if (view.stream !== null && getPaneId() === "scroller") applyOptions(name);
  },
  onFailure(message) {
    showNotice(message);
    microphone?.stopCapture();
  },
});

function getUrlToken() {
  const encodedToken = /^#token=(.+)/.exec(location.hash)?.[1].replaceAll("+", "%2B");
  return encodedToken ? new URLSearchParams(`token=${encodedToken}`).get("token") : null;
}

function handleEvents(message) {
  const isFirst = !hasConnected;
  hasConnected = true;
  const isReconnection = !isFirst && connectionController.signal.aborted;
  if (isFirst || isReconnection) {
    connectionController = new AbortController();
    isLocked = false;
    showStatus("Connected");
    words.refreshList();
  }
  if (isOverlay) return overlay.addEvents(message.events);
  const { entries, warnings } = transcript.applyMessage(message);
  if (!hasReplayed) view.hasLostEvents ||= warnings.some(({ code }) => code === "events_lost");
  if (message.more) view.deferRendering();
  else view.addEntries(entries);
  const warning = warnings.findLast((each) => !each.stream || view.filterByStream([each]).length);
  if (warning && hasReplayed) {
    showNotice([warning.stream, warning.message].filter(Boolean).join(": "), warning.code === "events_lost");
  }
  if (message.open) hasReplayed = true;
  if (isReconnection) invalidatePanes(null); // A killed daemon has published no `end` events.
  for (const { type, stream_id } of message.events) {
    if (["start", "final", "warning", "end"].includes(type)) invalidatePanes(stream_id);
  }
  if (isFirst) loadPane();
  else if (!message.more) refreshPane();
}

function showStatus(text) {
  connectionStatus = text;
  renderHeader();
  showPane();
}

function renderHeader() {
  const isConnected = events.isConnected && !uplink.isInterrupted;
  const backlogS = Math.floor(uplink.backlogS);
  const hasBacklog = backlogS >= (isConnected ? MIN_SHOWN_BACKLOG_S : 1);
  let status = connectionStatus;
  if (events.isConnected) status = !isConnected ? "Reconnecting…" : hasBacklog ? "Catching up…" : "Connected";
  setText("status", status);
  setText("backlog", hasBacklog ? `${formatDuration(backlogS)} of audio waiting` : "");
  getElement("status").classList.toggle("connected", isConnected && !hasBacklog);
  setText("microphone", microphone ? "Stop microphone" : "Start microphone");
  getElement("microphone").classList.toggle("on", microphone !== null);
  getElement("microphone").disabled = !isConnected && !microphone;
}

/** A screen reader announces every write to a live region, so equal text is not written. */
function setText(id, text) {
  if (getElement(id).textContent !== text) getElement(id).textContent = text;
}

function showNotice(text, isPersistent = true) {
  getElement("notice").textContent = text;
  clearTimeout(noticeTimer);
  if (!isPersistent) noticeTimer = setTimeout(() => showNotice(""), NOTICE_MS);
}

/** Returns the ID of the pane that the URL selects. */
function getPaneId() {
  if (isOverlay) return "captions";
  return getUrlParameters().has("session") ? "reader" : getUrlParameters().has("history") ? "archive" : "scroller";
}

function showPane() {
  for (const id of ["scroller", "archive", "reader", "captions"]) getElement(id).hidden = isLocked || id !== getPaneId();
  getElement("unlock").hidden = !isLocked;
  getElement("streams").hidden = getPaneId() !== "scroller";
  getElement("to-live").hidden = getPaneId() === "scroller";
  getElement("to-history").hidden = getPaneId() === "archive";
  getElement("downloads").hidden = getPaneId() === "archive";
  document.querySelector("nav").hidden = isLocked;
}

function loadPane() {
  if (getPaneId() === "archive") archive.loadList();
  const query = getUrlParameters();
  const hitUtterance = /^\d{1,9}$/.test(query.get("at")) ? Number(query.get("at")) : null;
  if (getPaneId() === "reader") reader.openSession(query.get("session"), hitUtterance);
}

function invalidatePanes(sessionId) {
  archive.invalidateList();
  reader.invalidateSession(sessionId);
}

function refreshPane() {
  if (getPaneId() === "archive") archive.refreshList();
  if (getPaneId() === "reader") reader.refreshSession();
}

/** Shows the pane that the URL selects. With `restoresFocus`, its last control is focused. */
function switchPane({ restoresFocus }) {
  lastFocused.set(shownPane, document.activeElement);
  shownPane = getPaneId();
  showPane();
  const control = lastFocused.get(shownPane);
  const isRestorable = restoresFocus && control !== document.body && isFocusable(control);
  (isRestorable ? control : getElement(shownPane)).focus({ preventScroll: true });
}

/** Returns the URL with `changes` applied, without the token. Null removes a parameter. */
function buildUrl(changes) {
  const query = getUrlParameters();
  for (const [name, value] of Object.entries(changes)) {
    if (value === null) query.delete(name);
    else query.set(name, value);
  }
  return location.pathname + (query.size ? `?${query}` : "");
}

function navigateToPane(parameters) {
  history.pushState(null, "", buildUrl({ history: null, session: null, at: null, ...parameters }));
  switchPane({ restoresFocus: false });
  loadPane();
}

function openSession(session, at = null) {
  navigateToPane({ session, at });
}

function applyOptions(stream = view.stream) {
  const fillers = getElement("fillers").checked;
  view.applyFilter(stream, fillers);
  reader.showFillers(fillers);
  document.body.classList.toggle("marks-confidence", getElement("confidence-marks").checked && !isOverlay);
  if (isOverlay) return; // OBS keeps its URL, with the token.
  history.replaceState(null, "", buildUrl({ stream, fillers: fillers ? 1 : null }));
  const overlayUrl = buildUrl({ history: null, session: null, at: null, overlay: 1 });
  getElement("overlay").href = overlayUrl + (token ? `#token=${encodeURIComponent(token)}` : "");
}

function toggleMicrophone() {
  if (microphone) return microphone.stopCapture();
  showNotice("");
  microphone = new Microphone({
    startRecording: (rate) => uplink.startRecording(rate),
    onError: showNotice,
    onStop() {
      microphone = null;
      renderHeader();
    },
  });
  renderHeader();
  microphone.startCapture();
}

async function downloadTranscript(format) {
  const status = getElement("download-status");
  if (status.textContent) return;
  status.textContent = "Writing the file…";
  showNotice("");
  const options = { format, fillers: view.fillers, token, signal: connectionController.signal };
  try {
    const isComplete = await (getPaneId() === "reader"
      ? downloadSession(reader.sessionId, options)
      : downloadFinals(view.filterByStream(transcript.entries), transcript.sessions, view.stream, options));
    if (!isComplete) showNotice("The download is incomplete: some earlier words are missing from it.", false);
  } catch (error) {
    showNotice(error.message, false);
  }
  status.textContent = "";
}

function connectToDaemon() {
  if (token) sessionStorage.setItem("token", token);
  applyOptions();
  events.open();
}

getElement("microphone").onclick = toggleMicrophone;
getElement("dismiss").onclick = () => showNotice("");
getElement("fillers").onchange = getElement("confidence-marks").onchange = () => applyOptions();
getElement("to-live").onclick = () => navigateToPane({});
getElement("to-history").onclick = () => navigateToPane({ history: 1 });
for (const format of Object.keys(EXTENSIONS)) getElement(`download-${format}`).onclick = () => downloadTranscript(format);
getElement("unlock").onsubmit = (event) => {
  event.preventDefault();
  token = getElement("token").value.trim();
  connectToDaemon();
};
addEventListener("keydown", ({ altKey, ctrlKey, code, repeat }) => {
  // An overlay has no recording indicator. AltGr, which types letters, may come with Ctrl.
  if (altKey && code === "KeyM" && !ctrlKey && !repeat && !isOverlay) getElement("microphone").click();
});
addEventListener("hashchange", () => {
  token = getUrlToken() ?? token;
  connectToDaemon();
});
addEventListener("popstate", () => {
  if (location.hash) return; // The hash holds a new token.
  applyOptions();
  switchPane({ restoresFocus: true });
  if (getPaneId() === "archive" && getElement("results").firstChild) refreshPane(); // Keeps the scroll position.
  else loadPane();
});
addEventListener("beforeunload", (event) => {
  if (getElement("backlog").textContent) event.preventDefault(); // The unsent audio would be lost.
});
guardFocus(() => getElement(isLocked ? "token" : getPaneId()));
new IntersectionObserver(
  (changes) => getElement("panel").classList.toggle("overflows", !changes.at(-1).isIntersecting),
  { root: getElement("panel") },
).observe(getElement("panel-end"));

const narrowScreenQuery = matchMedia("(max-width: 44rem)");
narrowScreenQuery.onchange = () => (getElement("tools").open = !narrowScreenQuery.matches);
narrowScreenQuery.onchange();
document.documentElement.classList.toggle("overlay", isOverlay);
view.stream = getUrlParameters().get("stream");
getElement("fillers").checked = getUrlParameters().get("fillers") === "1";
showPane();
connectToDaemon();
