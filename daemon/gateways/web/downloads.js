// The daemon formats the downloads. While it is disconnected, the page formats plain text.

const EXTENSIONS = { text: "txt", md: "md", srt: "srt", vtt: "vtt" };
const NOTHING_TO_DOWNLOAD = "There is nothing to download yet.";

/** Both downloads return whether no words are missing, and throw a message for the user. */
async function downloadSession(stream_id, { format, fillers, token, signal }) {
  const { session, events } = await (await postRequest("session", token, JSON.stringify({ stream_id }), signal)).json();
  if (!session.words) throw new Error(NOTHING_TO_DOWNLOAD);
  const requestBody = JSON.stringify({ format, fillers, stream_id: session.stream_id });
  const day = new Date(1000 * session.start).toLocaleDateString("sv"); // as in 2026-03-01
  saveFile(await (await postRequest("download", token, requestBody, signal)).blob(), `${session.stream} ${day}`, format);
  return !session.incomplete && !events.some(isAudioGap);
}

/** The page sends its finals back, since a daemon without a journal may no longer have them. */
async function downloadFinals(entries, sessions, name, { format, fillers, token, signal }) {
  const finals = entries.filter((entry) => entry.type === "final");
  if (!finals.length) throw new Error(NOTHING_TO_DOWNLOAD);
  const lines = addTimelineOffsets(finals, sessions);
  const getStartS = ({ final, offset_s }) => offset_s + final.words[0].start;
  if (format !== "text") lines.sort((a, b) => getStartS(a) - getStartS(b));
  lines.unshift({ format, fillers, labels: hasSeveralStreams(finals) });
  const body = new Blob(lines.map((line) => `${JSON.stringify(line)}\n`));
  let file;
  try {
    file = await (await postRequest("download", token, body, signal)).blob();
  } catch (error) {
    if (format !== "text") throw new Error(`${error.message} Text can still be downloaded.`);
    file = buildPlainText(finals, fillers);
  }
  saveFile(file, name ?? "captions", format);
  return !entries.some((entry) => entry.followsGap || isAudioGap(entry));
}

const hasSeveralStreams = (finals) => finals.some((final) => final.stream !== finals[0].stream);

/** Offsets count from the first stream's start. Streams with the same name never overlap. */
function addTimelineOffsets(finals, sessions) {
  const getStartTime = (final) => sessions.get(final.stream_id).startTime;
  const originTime = finals.reduce((minimum, final) => Math.min(minimum, getStartTime(final)), Infinity);
  const [offsets, ends] = [new Map(), new Map()];
  return finals.map((final) => {
    const offset_s = offsets.get(final.stream_id) ?? Math.max(getStartTime(final) - originTime, ends.get(final.stream) ?? 0);
    offsets.set(final.stream_id, offset_s);
    ends.set(final.stream, offset_s + final.audio_time);
    return { final, offset_s };
  });
}

function buildPlainText(finals, fillers) {
  const labels = hasSeveralStreams(finals);
  const lines = finals.flatMap((final) =>
    splitTurns(getVisibleWords(final, fillers)).map((turn) => {
      const text = turn.map(({ word, attached }, index) => (index && !attached ? " " : "") + word).join("");
      const speakerLabel = turn[0].speaker != null && formatSpeakerName(turn[0].speaker);
      return `${[labels && final.stream, speakerLabel, text].filter(Boolean).join(": ")}\n`;
    }),
  );
  return new Blob(lines, { type: "text/plain;charset=utf-8" });
}

function saveFile(blob, name, format) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(blob);
  link.download = `${name}.${EXTENSIONS[format]}`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}
