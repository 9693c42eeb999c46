// The page's state, built from the daemon's events. All scripts are concatenated into one module.

const MAX_FINALS = 20000;

const getUtteranceKey = (event) => `${event.stream_id}/${event.utterance}`;
const getVisibleWords = (event, withFillers) => event.words.filter((word) => withFillers || !word.filler);
const isAudioGap = (event) => event.code === "audio_dropped";

class Transcript {
  /** The position in the daemon's history up to which every event was received. */
  cursor = null;
  /**
   * Finals with words, and `audio_dropped` warnings. A final has `followsGap` if finals of its
   * session are missing just before it.
   */
  entries = [];
  /** The open utterances' last partials, each with its `receivedAtMs`. */
  partials = new Map();
  /** Every stream's name, the names that are in use now, and those in which someone speaks. */
  names = new Set();
  liveNames = new Set();
  speakingNames = new Set();
  /** By stream ID: `startTime` in Unix seconds, and the index `nextUtterance`. */
  sessions = new Map();

  /** Applies an `events` message, and returns its new entries and its warnings. */
  applyMessage({ events, epoch, seq, open }) {
    const entries = [];
    const warnings = [];
    for (const event of events) {
      if (event.stream) this.#registerStream(event);
      if (event.type === "partial") this.partials.set(getUtteranceKey(event), { ...event, receivedAtMs: Date.now() });
      if (event.type === "warning") warnings.push(event);
      if (event.type === "speech_start") this.speakingNames.add(event.stream);
      if (event.type === "speech_end" || event.type === "end") this.speakingNames.delete(event.stream);
      if (event.type === "final") entries.push(...this.#addFinal(event));
      if (isAudioGap(event)) entries.push(event);
    }
    this.entries.push(...entries);
    if (this.entries.length > MAX_FINALS) this.#evictOldestEntries();
    if (open) this.#updateOpenStreams(open);
    this.cursor = { epoch, seq };
    return { entries, warnings };
  }

  /** An open utterance may end during a disconnection, and the replay may omit its end. */
  clearOpenUtterances() {
    this.partials.clear();
    this.speakingNames.clear();
  }

  #registerStream(event) {
    this.names.add(event.stream);
    if (!this.sessions.has(event.stream_id)) {
      this.sessions.set(event.stream_id, { startTime: event.time - event.audio_time, nextUtterance: 0 });
    }
  }

  #addFinal(final) {
    this.partials.delete(getUtteranceKey(final));
    const session = this.sessions.get(final.stream_id);
    final.followsGap = final.utterance > session.nextUtterance;
    if (final.words.length || !final.followsGap) session.nextUtterance = final.utterance + 1;
    return final.words.length ? [final] : [];
  }

  #updateOpenStreams(open) {
    this.liveNames = new Set(Object.values(open));
    for (const name of this.liveNames) this.names.add(name);
    for (const [key, partial] of this.partials) {
      if (!(partial.stream_id in open)) this.partials.delete(key);
    }
  }

  #evictOldestEntries() {
    const evicted = this.entries.splice(0, this.entries.length - 0.9 * MAX_FINALS);
    const truncatedIds = new Set(evicted.map((final) => final.stream_id));
    for (const final of this.entries) if (truncatedIds.delete(final.stream_id)) final.followsGap = true;
    const retainedIds = new Set(this.entries.map((final) => final.stream_id));
    this.sessions = new Map([...this.sessions].filter(([id]) => retainedIds.has(id)));
    this.names = new Set(this.entries.map((final) => final.stream));
  }
}
