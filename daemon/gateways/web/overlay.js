// Renders the overlay: the last two lines of each live stream.

const CAPTION_TIMEOUT_MS = 6000;
const CAPTION_FADE_MS = 500;
const MAX_CAPTION_UTTERANCES = 8;
/** A final with less audio than this after its expired partial holds no new speech. A streaming chunk is 0.88 s. */
const MIN_RESUMED_AUDIO_S = 1;

class Overlay {
  /** By stream name: `{ box, lines, lastEvent, timer }`. */
  #captions = new Map();
  /** By stream name: the partial that was shown when its caption expired. */
  #expiredPartials = new Map();

  /** `stream` is the name of the only stream to show, or null for all. */
  constructor({ stream, fillers }) {
    Object.assign(this, { stream, fillers });
  }

  addEvents(events) {
    for (const event of events) {
      if (this.stream !== null && event.stream !== this.stream) continue;
      if (event.type === "end") this.#expiredPartials.delete(event.stream);
      if (event.type !== "partial" && event.type !== "final") continue;
      if (event.delayed) this.#removeCaption(event.stream);
      else this.#renderUtterance({ ...event, ...this.#selectLiveWords(event) });
    }
  }

  clearCaptions() {
    for (const name of this.#captions.keys()) this.#removeCaption(name);
  }

  /** Omits the words of a paused utterance that were shown before its caption expired. */
  #selectLiveWords(event) {
    const expired = this.#expiredPartials.get(event.stream);
    if (!expired || getUtteranceKey(expired) !== getUtteranceKey(event)) return {};
    const hasResumed = event.type === "partial" || event.audio_time - expired.audio_time >= MIN_RESUMED_AUDIO_S;
    const isNew = ({ start, end }) => hasResumed && (start + end) / 2 > expired.words.at(-1).end;
    const words = event.words.filter(isNew);
    return { words, stable: Math.max(event.stable - (event.words.length - words.length), 0) };
  }

  #renderUtterance(event) {
    const key = getUtteranceKey(event);
    const shownLines = this.#captions.get(event.stream)?.lines;
    const previous = [...(shownLines?.children ?? [])].find((each) => each.dataset.key === key);
    if (!getVisibleWords(event, this.fillers).length) {
      // Removing only this utterance would scroll the sentence before it back into view.
      if (previous) this.#removeCaption(event.stream);
      return;
    }
    const caption = this.#captions.get(event.stream) ?? this.#addCaption(event.stream);
    const { lines } = caption;
    const utterance = createUtteranceElement(event, this.fillers, () => []);
    utterance.dataset.key = key;
    // A final may be published after the first partial of the next utterance.
    const { lastEvent } = caption;
    const isLatest = lastEvent?.stream_id !== event.stream_id || lastEvent.utterance <= event.utterance;
    if (previous) previous.replaceWith(utterance);
    else if (isLatest) lines.append(utterance);
    if (isLatest) caption.lastEvent = event;
    const isScrolledOut = (each) => each.getBoundingClientRect().bottom <= lines.getBoundingClientRect().top + 1;
    while (lines.childElementCount > 1) {
      if (lines.childElementCount <= MAX_CAPTION_UTTERANCES && !isScrolledOut(lines.firstChild)) break;
      lines.firstChild.remove();
    }
    caption.box.classList.remove("fading");
    clearTimeout(caption.timer);
    caption.timer = setTimeout(() => this.#expireCaption(event.stream), CAPTION_TIMEOUT_MS);
  }

  #addCaption(name) {
    const lines = createElement("div", "caption-lines");
    const box = createElement("div", "caption", createElement("bdi", "caption-name", name), lines);
    getElement("captions").append(box);
    this.#captions.set(name, { box, lines, lastEvent: null, timer: null });
    return this.#captions.get(name);
  }

  #expireCaption(name) {
    const caption = this.#captions.get(name);
    if (caption.lastEvent.type === "partial") this.#expiredPartials.set(name, caption.lastEvent);
    caption.box.classList.add("fading");
    caption.timer = setTimeout(() => this.#removeCaption(name), CAPTION_FADE_MS);
  }

  #removeCaption(name) {
    const caption = this.#captions.get(name);
    clearTimeout(caption?.timer);
    caption?.box.remove();
    this.#captions.delete(name);
  }
}
