// The form that adds words, and the list from which they are removed.

const MAX_LISTED_WORDS = 50;
const DOUBLE_CLICK_MS = 500;

class Words {
  #stored = [];
  #isWaiting = false;
  #lastRemoveClickMs = -Infinity;

  constructor(connection) {
    this.connection = connection;
    getElement("add-word").onsubmit = (event) => {
      event.preventDefault();
      const fields = { word: getElement("word").value, sounds_like: getElement("sounds-like").value };
      this.#sendRequest({ type: "add_word", ...fields }, "Adding…");
    };
    getElement("word").oninput = () => this.#renderList();
    getElement("stored").ontoggle = () => this.refreshList();
  }

  /** Requests the list whenever it is opened, since other clients may have changed it. */
  refreshList() {
    if (getElement("stored").open && this.connection.isConnected) this.connection.send({ type: "list_words" });
  }

  handleMessage({ type, word, words, message }) {
    this.#stored = words ?? this.#stored;
    if (type === "word_added") getElement("add-word").reset();
    this.#renderList();
    if (type === "word_refused") this.#showStatus(message, true);
    if (type === "word_removed") this.#showStatus(`Removed “${word}”.`);
    if (type === "word_added") {
      const forms = this.#stored.find((each) => each.word === word)?.sounds_like ?? [];
      this.#showStatus(`Added “${word}”${forms.length ? `, which sounds like “${forms.join("” or “")}”` : ""}.`);
    }
  }

  handleDisconnect() {
    if (this.#isWaiting) this.#showStatus("The connection was lost.", true);
  }

  #sendRequest(request, pendingText) {
    if (!this.connection.isConnected) return this.#showStatus(NOT_CONNECTED, true);
    this.connection.send(request);
    this.#showStatus(pendingText);
    this.#isWaiting = true;
  }

  #showStatus(text, isError = false) {
    this.#isWaiting = false;
    const result = getElement("word-result");
    result.textContent = text;
    result.classList.toggle("error", isError);
    result.scrollIntoView({ block: "nearest" });
  }

  /** The Word field filters a list that is too long to show. */
  #renderList() {
    const isLong = this.#stored.length > MAX_LISTED_WORDS;
    const filterText = isLong ? getElement("word").value.trim().toLowerCase() : "";
    const matches = this.#stored.filter(({ word }) => word.toLowerCase().includes(filterText));
    const shown = matches.slice(-MAX_LISTED_WORDS).reverse();
    getElement("word-list").replaceChildren(...shown.map((entry) => this.#createRow(entry)));
    const count = `${shown.length} of ${this.#stored.length.toLocaleString()}. Type a word above to find it.`;
    getElement("word-count").textContent = isLong ? count : shown.length ? "" : "None yet.";
  }

  #createRow({ word, sounds_like }) {
    const handleRemoveClick = ({ detail: clickCount, timeStamp }) => {
      // The next row moves under the pointer, and would get the second click of a double click.
      if (clickCount > 0) {
        if (clickCount > 1 || timeStamp - this.#lastRemoveClickMs < DOUBLE_CLICK_MS) return;
        this.#lastRemoveClickMs = timeStamp;
      }
      getElement("stored").firstElementChild.focus({ preventScroll: true }); // The button is about to be removed.
      this.#sendRequest({ type: "remove_word", word }, "Removing…");
    };
    const removeButton = createButton("", handleRemoveClick, "×");
    removeButton.setAttribute("aria-label", `Remove ${word}`);
    const forms = createElement("span", "hint", sounds_like.join(", "));
    return createElement("li", "row", createElement("span", "", createElement("bdi", "", word), " ", forms), removeButton);
  }
}
