// Renders the live transcript.

const MAX_RENDERED_FINALS = 500;
/** A partial that has not changed for this long is no longer rendered as live. */
const PARTIAL_TIMEOUT_MS = 6000;

class View {
  /** The name of the one stream to show, or null for all. */
  stream = null;
  fillers = false;
  /** Whether the daemon has reported lost events in the last hour. */
  hasLostEvents = false;
  #buttons = new Map();
  #hasDroppedLines = false;
  /** Whether the transcript has finals that `addEntries` was not given. */
  #isRenderDeferred = false;
  /** False while the user has scrolled back. */
  #isFollowing = true;

  constructor(transcript, { onSelectStream, onOpenSession }) {
    Object.assign(this, { transcript, onSelectStream, onOpenSession });
    const scroller = getElement("scroller");
    scroller.onscroll = () => {
      if (scroller.hidden) return;
      this.#isFollowing = isScrolledToEnd(scroller);
    };
    new ResizeObserver(() => this.#scrollToLatest()).observe(scroller);
  }

  filterByStream(events) {
    return events.filter((event) => this.stream === null || event.stream === this.stream);
  }

  /** Keeps the scroll position, unless the stream changes. */
  applyFilter(stream, fillers) {
    if (stream !== this.stream) this.#isFollowing = true;
    else if (fillers === this.fillers) return this.addEntries([]);
    Object.assign(this, { stream, fillers });
    this.#renderAll();
  }

  /** A long replay is rendered once, at its end, since most of its lines would be dropped. */
  deferRendering() {
    this.#isRenderDeferred = true;
    getElement("empty").hidden = true;
    getElement("catching-up").hidden = false;
  }

  /** Renders new entries, and the current partials and streams. */
  addEntries(entries) {
    if (this.#isRenderDeferred) return this.#renderAll();
    const visible = this.#filterVisible(entries);
    getElement("finals").append(...visible.slice(-MAX_RENDERED_FINALS).map((final) => this.#createEventElement(final)));
    this.#hasDroppedLines ||= visible.length > MAX_RENDERED_FINALS;
    this.#dropOldestLines();
    const partials = this.#filterVisible([...this.transcript.partials.values()]);
    getElement("partials").replaceChildren(...partials.map((partial) => this.#createEventElement(partial)));
    this.#renderNotes();
    this.#renderStreams();
    this.#scrollToLatest();
  }

  #renderAll() {
    this.#hasDroppedLines = this.#isRenderDeferred = false;
    preserveScrollPosition(getElement("scroller"), () => {
      getElement("finals").replaceChildren();
      this.addEntries(this.transcript.entries);
    });
    this.#scrollToLatest();
  }

  #filterVisible(events) {
    const isShown = (event) => isAudioGap(event) || event.followsGap || getVisibleWords(event, this.fillers).length;
    return this.filterByStream(events).filter(isShown);
  }

  #createEventElement(event) {
    if (isAudioGap(event)) return createGapElement(event);
    const isPaused = event.type === "partial" && Date.now() - event.receivedAtMs > PARTIAL_TIMEOUT_MS;
    const isLive = event.type === "partial" && !isPaused && !event.delayed;
    const timeLabel = isLive ? "now" : new Date(1000 * event.time).toLocaleTimeString();
    const state = isPaused ? "paused" : event.delayed && "delayed";
    const element = createUtteranceElement(event, this.fillers, () => [event.stream, timeLabel, state]);
    element.classList.toggle("live", isLive);
    if (event.followsGap) {
      const open = createButton("link", () => this.onOpenSession(event.stream_id), "Open its session");
      const name = createElement("bdi", "", event.stream);
      element.prepend(createElement("p", "note", "Earlier words of ", name, " are missing here. ", open));
    }
    return element;
  }

  /** The limit is four times higher while the user has scrolled back. */
  #dropOldestLines() {
    const finals = getElement("finals");
    const maxCount = this.#isFollowing ? MAX_RENDERED_FINALS : 4 * MAX_RENDERED_FINALS;
    this.#hasDroppedLines ||= finals.childElementCount > maxCount;
    while (finals.childElementCount > maxCount) finals.firstChild.remove();
  }

  #renderNotes() {
    const isEmpty = getElement("scroller").querySelector(".utterance") === null;
    getElement("empty").hidden = !isEmpty;
    getElement("start-dropped").hidden = isEmpty || !this.#hasDroppedLines;
    getElement("catching-up").hidden = true;
    getElement("events-lost").hidden = !this.hasLostEvents;
  }

  #scrollToLatest() {
    if (this.#isFollowing) getElement("scroller").scrollTop = getElement("scroller").scrollHeight;
  }

  /** Reuses the button elements, to preserve the keyboard focus. */
  #renderStreams() {
    const names = new Set([null, ...this.transcript.names, this.stream]);
    for (const name of names) {
      if (this.#buttons.has(name)) continue;
      this.#buttons.set(name, createButton("", () => this.onSelectStream(name), name ?? "All streams"));
      getElement("streams").append(this.#buttons.get(name));
    }
    for (const [name, each] of this.#buttons) {
      each.hidden = !names.has(name);
      each.classList.toggle("live", this.transcript.liveNames.has(name));
      each.classList.toggle("speaking", this.transcript.speakingNames.has(name));
      each.setAttribute("aria-pressed", name === this.stream);
    }
    this.#sortStreams();
  }

  /** Puts open streams before ended ones in the DOM, so that the Tab order is the visible one. */
  #sortStreams() {
    const getRank = (name) => (name === null || this.transcript.liveNames.has(name) ? 0 : 1);
    const sorted = [...this.#buttons].sort(([a], [b]) => getRank(a) - getRank(b)).map(([, each]) => each);
    const list = getElement("streams");
    if (sorted.every((each, index) => each === list.children[index])) return;
    const focused = sorted.find((each) => each === document.activeElement);
    list.append(...sorted);
    focused?.focus({ preventScroll: true });
  }
}
