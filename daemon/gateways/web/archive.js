// The history pane: the list of sessions, or search results.

const formatDateTime = (unixS) =>
  new Date(1000 * unixS).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

/** Returns "4:05" or "1:04:05". */
function formatDuration(seconds) {
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  const padNumber = (number) => String(number).padStart(2, "0");
  return `${hours ? `${hours}:${padNumber(minutes)}` : minutes}:${padNumber(Math.floor(seconds % 60))}`;
}

function formatSessionSummary({ length_s, words, open }) {
  const count = `${words.toLocaleString()} ${words === 1 ? "word" : "words"}`;
  return [formatDuration(length_s), count, open && "still open"].filter(Boolean).join(" · ");
}

const JOURNAL_NOTES = {
  off: "This daemon has no journal, so it knows only recent sessions since it started. Set journal.path to keep them.",
  failing: "The journal cannot be written, so the newest words may be missing.",
};

class Archive {
  #text = "";
  #nextPage = null;
  /** The list's buttons by stream ID, while it lists sessions. */
  #sessionButtons = new Map();
  /** Whether a session may have changed since the last response. */
  #isStale = false;
  #loader;

  constructor(loaderOptions, onOpenSession) {
    this.onOpenSession = onOpenSession;
    this.#loader = new PaneLoader(loaderOptions, getElement("archive-status"));
    getElement("search").onsubmit = (event) => {
      event.preventDefault();
      this.loadList();
    };
    getElement("search-text").oninput = () => getElement("search-text").value || this.loadList();
    getElement("older").onclick = () => this.#loadPage(this.#nextPage);
  }

  loadList() {
    this.#text = getElement("search-text").value.trim();
    getElement("results").replaceChildren();
    getElement("older").hidden = true;
    this.#sessionButtons.clear();
    this.#isStale = false;
    this.#loadPage(null);
  }

  invalidateList() {
    this.#isStale = true;
  }

  /** Updates the newest sessions without moving the focus. Search results stay as they are. */
  async refreshList() {
    if (!this.#isStale || this.#text || this.#loader.isBusy) return;
    if (!getElement("results").firstChild) return this.loadList();
    this.#isStale = false;
    const response = await this.#loader.sendRequest("sessions", {}, "");
    const sessions = response?.sessions ?? [];
    const isListed = (session) => this.#sessionButtons.has(session.stream_id);
    for (const session of sessions.filter(isListed)) this.#renderSession(session);
    const listedIndex = sessions.findIndex(isListed);
    if (listedIndex < 0) return sessions.length && this.loadList(); // More than a page is new.
    getElement("results").prepend(...sessions.slice(0, listedIndex).map((each) => createElement("li", "", this.#renderSession(each))));
  }

  async #loadPage(page) {
    const text = this.#text;
    const response = await (text
      ? this.#loader.sendRequest("search", { text, page }, "Searching…")
      : this.#loader.sendRequest("sessions", { page }, "Loading…"));
    if (!response) return;
    const rows = text ? response.hits.map((hit) => this.#createHitButton(hit)) : response.sessions.map((each) => this.#renderSession(each));
    getElement("results").append(...rows.map((row) => createElement("li", "", row)));
    if (page) rows[0]?.focus();
    this.#nextPage = response.next_page;
    getElement("older").hidden = !response.next_page;
    getElement("journal-note").textContent = JOURNAL_NOTES[response.journal] ?? "";
    if (!getElement("results").firstChild) this.#loader.showStatus(text ? `“${text}” was not found.` : "There are no sessions yet.");
  }

  /** Creates or updates the session's button. */
  #renderSession(session) {
    const details = [formatDateTime(session.start), formatSessionSummary(session), session.incomplete && "incomplete"];
    const row = this.#sessionButtons.get(session.stream_id) ?? createButton("", () => this.onOpenSession(session.stream_id));
    row.replaceChildren(createElement("bdi", "", session.stream), createHeading(null, null, ...details, ...session.tags));
    this.#sessionButtons.set(session.stream_id, row);
    return row;
  }

  #createHitButton({ stream_id, stream, utterance, time, start, speaker, speaker_name, text }) {
    const heading = createHeading(createSpeakerLabel(speaker, speaker_name), stream, formatDateTime(time), `at ${formatDuration(start)}`);
    return createButton("", () => this.onOpenSession(stream_id, utterance), createElement("bdi", "", text), heading);
  }
}
