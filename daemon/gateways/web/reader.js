// One session of the history, a page at a time. An open session grows as its finals are published.

const HIT_CONTEXT_FINALS = 3;
const EARLIER_STEP_FINALS = 50;

class Reader {
  sessionId = null;
  /** The daemon's summary of the session, once it has answered. */
  #session = null;
  #hit = null;
  /** Finals, and warnings that mark gaps. */
  #events = [];
  /** The utterance from which `#events` was requested. */
  #firstUtterance = 0;
  /** The fields that request the last loaded page again. */
  #lastPageRequest = null;
  #nextPage = null;
  /** Whether the session may have changed since the last response. */
  #isStale = false;
  #fillers = false;
  #loader;
  #speakerForm;

  constructor(loaderOptions) {
    this.#speakerForm = new SpeakerForm(loaderOptions, (session) => this.#applySpeakerNames(session));
    this.#loader = new PaneLoader(loaderOptions, getElement("reader-status"));
    getElement("earlier").onclick = () => this.#loadEarlier();
    getElement("later").onclick = () => this.#loadPage({ page: this.#nextPage });
  }

  /** `hit` is the utterance to mark, or null to begin at the start. */
  async openSession(sessionId, hit) {
    [this.sessionId, this.#hit, this.#session] = [sessionId, hit, null];
    [this.#events, this.#nextPage, this.#isStale] = [[], null, false];
    this.#firstUtterance = Math.max(hit - HIT_CONTEXT_FINALS, 0);
    this.#lastPageRequest = { utterance: this.#firstUtterance };
    this.#speakerForm.clearFields();
    this.#renderAll();
    // The hit and the finals around it may lie on two pages.
    const hasContext = () => hit === null || this.#events.some((event) => event.utterance >= hit + HIT_CONTEXT_FINALS);
    if (await this.#loadPages("Loading…", hasContext)) {
      getElement("reader").querySelector(".hit")?.scrollIntoView({ block: "center" });
    }
  }

  /** `sessionId` is that of a session that has changed, or null if any may have. */
  invalidateSession(sessionId) {
    this.#isStale ||= sessionId === null || sessionId === this.sessionId;
  }

  /** If the session is stale, updates its summary, and its finals if the last page is loaded. */
  async refreshSession() {
    if (!this.#isStale || !this.#lastPageRequest || this.#loader.isBusy) return;
    this.#isStale = false;
    const pane = getElement("reader");
    const wasAtEnd = this.#session !== null && !this.#nextPage;
    const isFollowing = wasAtEnd && isScrolledToEnd(pane);
    if (!(await this.#loadPages("", () => !wasAtEnd))) return;
    if (isFollowing) pane.scrollTop = pane.scrollHeight;
    await this.refreshSession();
  }

  showFillers(fillers) {
    this.#fillers = fillers;
    preserveScrollPosition(getElement("reader"), () => this.#renderAll());
  }

  #applySpeakerNames(session) {
    if (session.stream_id !== this.#session?.stream_id) return; // Another session has been opened.
    this.#session = session;
    preserveScrollPosition(getElement("reader"), () => this.#renderAll());
  }

  async #requestPage(fields, statusText = "Loading…") {
    const response = await this.#loader.sendRequest("session", { stream_id: this.sessionId, ...fields }, statusText);
    this.#session = response?.session ?? this.#session;
    return response;
  }

  /** Loads the last page again, and later ones until `isDone()`. Returns false on failure. */
  async #loadPages(statusText, isDone) {
    for (let fields = this.#lastPageRequest; await this.#loadPage(fields, statusText); ) {
      if (!this.#nextPage || isDone()) return true;
      fields = { page: this.#nextPage };
    }
    return false;
  }

  async #loadPage(fields, statusText) {
    const response = await this.#requestPage(fields, statusText);
    if (!response) return false;
    const isRepeat = fields === this.#lastPageRequest && this.#events.length > 0;
    const lastSeq = this.#events.findLast((event) => event.seq)?.seq ?? 0;
    const added = response.events.filter((event) => !isRepeat || event.seq > lastSeq);
    this.#events.push(...added);
    this.#lastPageRequest = { ...fields, page: response.page };
    this.#nextPage = response.next_page;
    getElement("session-finals").append(...added.map((event) => this.#createEventElement(event)));
    this.#renderSummary();
    return true;
  }

  async #loadEarlier() {
    this.#isStale ||= this.#loader.isBusy; // A refresh in flight is about to be aborted.
    const firstUtterance = Math.max(this.#firstUtterance - EARLIER_STEP_FINALS, 0);
    const earlier = [];
    for (let fields = { utterance: firstUtterance }; fields; ) {
      const response = await this.#requestPage(fields);
      if (!response) return;
      const knownIndex = response.events.findIndex((event) => event.utterance >= this.#firstUtterance);
      earlier.push(...(knownIndex < 0 ? response.events : response.events.slice(0, knownIndex)));
      fields = knownIndex < 0 && response.next_page && { page: response.next_page };
    }
    this.#events.unshift(...earlier);
    this.#firstUtterance = earlier.length ? firstUtterance : 0; // Anything earlier has expired too.
    preserveScrollPosition(getElement("reader"), () => this.#renderAll());
  }

  #renderAll() {
    this.#renderSummary();
    getElement("session-finals").replaceChildren(...this.#events.map((event) => this.#createEventElement(event)));
  }

  #renderSummary() {
    const session = this.#session;
    getElement("session-name").textContent = session?.stream ?? "";
    getElement("session-facts").textContent = session ? `${formatDateTime(session.start)} · ${formatSessionSummary(session)}` : "";
    getElement("session-incomplete").hidden = !session?.incomplete;
    getElement("earlier").hidden = !session || this.#firstUtterance === 0;
    getElement("later").hidden = !this.#nextPage;
    if (session) this.#speakerForm.addFields(session, this.#events);
  }

  #createEventElement(event) {
    if (isAudioGap(event)) return createGapElement(event);
    if (event.type === "warning") return createElement("p", "note", "Some words are lost here.");
    const getLabel = (word) => [null, formatDuration(word.start)];
    const utterance = createUtteranceElement(event, this.#fillers, getLabel, this.#session.speaker_names);
    utterance.classList.toggle("hit", event.utterance === this.#hit);
    return utterance;
  }
}
