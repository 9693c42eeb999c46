// The reader's form that names a session's speakers.

const MAX_NAME_BYTES = 255;
const MAX_NAMED_SPEAKERS = 100;

/** The daemon's limit is in bytes of UTF-8, which `maxLength` cannot express. */
function validateSpeakerName({ target }) {
  const byteCount = new TextEncoder().encode(target.value).length;
  const message = `Shorten this name: it has ${byteCount} bytes of UTF-8, and the limit is ${MAX_NAME_BYTES}.`;
  target.setCustomValidity(byteCount > MAX_NAME_BYTES ? message : "");
}

class SpeakerForm {
  #streamId = null;
  /** One for each speaker, in the order of the labels. */
  #inputs = [];
  #loader;

  /** `onRename` gets the session's summary with its new names. */
  constructor(loaderOptions, onRename) {
    this.#loader = new PaneLoader(loaderOptions, getElement("speaker-status"));
    getElement("speaker-form").onsubmit = async (event) => {
      event.preventDefault();
      const fields = { stream_id: this.#streamId, speaker_names: this.#inputs.map((input) => input.value) };
      const response = await this.#loader.sendRequest("speakers", fields, "Saving…");
      if (!response) return;
      this.#loader.showStatus("Saved. Downloads have these names too.");
      onRename(response.session);
    };
  }

  clearFields() {
    this.#inputs = [];
    getElement("speaker-fields").replaceChildren();
    Object.assign(getElement("speakers"), { hidden: true, open: false });
    this.#loader.showStatus("");
  }

  /** Adds a field for each new speaker of `events`. Existing fields keep what has been typed. */
  addFields({ stream_id, speaker_names }, events) {
    this.#streamId = stream_id;
    let speakerCount = speaker_names.length;
    for (const { words = [] } of events) {
      for (const { speaker = -1 } of words) speakerCount = Math.max(speakerCount, speaker + 1);
    }
    for (let speaker = this.#inputs.length; speaker < Math.min(speakerCount, MAX_NAMED_SPEAKERS); speaker++) {
      const properties = { value: speaker_names[speaker] ?? "", oninput: validateSpeakerName, autocomplete: "off", dir: "auto" };
      this.#inputs.push(Object.assign(createElement("input"), properties));
      getElement("speaker-fields").append(createElement("label", "row", createSpeakerLabel(speaker), this.#inputs.at(-1)));
    }
    getElement("speakers").hidden = !this.#inputs.length;
  }
}
