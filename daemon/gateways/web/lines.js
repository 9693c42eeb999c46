// Creates the DOM of utterances. Text from the daemon is inserted only as text nodes.

const LOW_CONFIDENCE_THRESHOLD = 0.5;
const SPEAKER_COLOURS = 4;

const getElement = (id) => document.getElementById(id);
const formatSpeakerName = (speaker, name) => name || `Speaker ${speaker + 1}`;

function createElement(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

function createButton(className, onClick, ...children) {
  const element = createElement("button", className, ...children);
  element.type = "button";
  element.onclick = onClick;
  return element;
}

/** Returns null if `speaker` is. */
function createSpeakerLabel(speaker, name) {
  if (speaker == null) return null;
  const label = createElement("b", `speaker-${speaker % SPEAKER_COLOURS}`, formatSpeakerName(speaker, name));
  label.dir = "auto"; // Isolates a right-to-left name from the rest of its line.
  return label;
}

/** Returns the metadata line above a turn. Missing parts are omitted. */
function createHeading(speakerLabel, stream, ...details) {
  const detailElements = details.filter(Boolean).map((detail) => createElement("span", "", detail));
  const parts = [speakerLabel, stream && createElement("bdi", "", stream), ...detailElements].filter(Boolean);
  return createElement("small", "", ...parts.flatMap((part) => [" · ", part]).slice(1));
}

/** Splits `words` at each speaker change. */
function splitTurns(words) {
  const turns = [];
  for (const word of words) {
    if (turns.length && turns.at(-1)[0].speaker === word.speaker) turns.at(-1).push(word);
    else turns.push([word]);
  }
  return turns;
}

/** Creates a line for each turn. `getLabel(firstWord)` returns the rest of its heading. */
function createUtteranceElement(event, withFillers, getLabel, speakerNames = []) {
  const unstableWords = new Set(event.type === "partial" ? event.words.slice(event.stable) : []);
  const lines = splitTurns(getVisibleWords(event, withFillers)).map((turn) => {
    const words = createElement("span", "words");
    for (const word of turn) {
      if (words.firstChild && !word.attached) words.append(" ");
      words.append(createWordElement(word, unstableWords.has(word)));
    }
    const { speaker } = turn[0];
    if (speaker != null) words.dataset.speaker = formatSpeakerName(speaker);
    words.dir = "auto";
    const heading = createHeading(createSpeakerLabel(speaker, speakerNames[speaker]), ...getLabel(turn[0]));
    return createElement("p", "line", heading, words);
  });
  const element = createElement("div", "utterance", ...lines);
  element.dataset.seq = `${event.epoch}/${event.seq}`;
  return element;
}

/** Marks the point of an `audio_dropped` warning. */
function createGapElement({ epoch, seq, stream, message }) {
  const note = createElement("p", "note gap", "Gap in ", createElement("bdi", "", stream), `: ${message}.`);
  const gap = createElement("div", "utterance", note);
  gap.dataset.seq = `${epoch}/${seq}`;
  return gap;
}

function createWordElement({ word, confidence, filler }, isUnstable) {
  const span = createElement("span", "", word);
  if (isUnstable) span.className = "unstable";
  else if (filler) span.className = "filler";
  else if (confidence < LOW_CONFIDENCE_THRESHOLD) {
    span.className = "low-confidence";
    span.title = `${Math.round(100 * confidence)} % confidence`;
  }
  return span;
}

const isScrolledToEnd = (pane) => pane.scrollHeight - pane.scrollTop - pane.clientHeight < 60;

/** Calls `applyChange`, and scrolls `pane` so that its visible utterances do not move. */
function preserveScrollPosition(pane, applyChange) {
  const getUtterances = () => [...pane.querySelectorAll(".utterance")];
  const getTop = (each) => each.getBoundingClientRect().top;
  const paneTop = getTop(pane);
  const visible = getUtterances().filter((each) => each.getBoundingClientRect().bottom > paneTop);
  const offsets = new Map(visible.map((each) => [each.dataset.seq, getTop(each)]));
  applyChange();
  const anchor = getUtterances().find((each) => offsets.has(each.dataset.seq));
  if (anchor) pane.scrollTop += getTop(anchor) - offsets.get(anchor.dataset.seq);
}
