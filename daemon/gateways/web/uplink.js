// Sends recordings to the daemon, and resumes them after a reconnection. See recording.py.

/** The daemon sends `progress` twice a second. */
const MICROPHONE_TIMEOUT_MS = 4000;
/** Limits the audio that is sent but not received, which the socket would buffer without bound. */
const SEND_WINDOW_S = 10;
const TRY_AGAIN_LATER = 1013;

/** Recordings are sent in order: each waits until the one before it is complete. */
class Uplink {
  /** Whether the connection failed during the current recording, and is not restored yet. */
  isInterrupted = false;
  #recordings = [];
  #connection;

  /**
   * `onName` is called when a recording gets a stream name, or a different one.
   * `onChange` is called when `isInterrupted` or `backlogS` may have changed.
   */
  constructor({ getToken, onName, onChange, onFailure }) {
    Object.assign(this, { onName, onChange, onFailure });
    // Kept across reloads, so that the daemon can end a stream that this tab has abandoned.
    const tab = sessionStorage.getItem("tab") ?? crypto.getRandomValues(new Uint32Array(4)).join("-");
    sessionStorage.setItem("tab", tab);
    this.#connection = new Connection("microphone", {
      timeoutMs: MICROPHONE_TIMEOUT_MS,
      buildHello: () => ({ token: getToken(), tab, sent_at_ms: Date.now(), ...this.#describeRecording() }),
      onMessage: (message) => this.#handleMessage(message),
      onDisconnect: (code, reason) => this.#handleDisconnect(code, reason),
    });
  }

  /** Seconds of buffered audio that the daemon has not received. */
  get backlogS() {
    const getBacklogS = ({ buffer, receivedSample }) =>
      (buffer.capturedSample - Math.max(receivedSample, buffer.firstSample)) / buffer.rate;
    return this.#recordings.reduce((sum, recording) => sum + getBacklogS(recording), 0);
  }

  /** Starts a recording. Returns the function that takes each block, and null after the last. */
  startRecording(rate) {
    const recording = {
      buffer: new RecordingBuffer(rate),
      /** The fields of the last `opened` message that identify its stream. */
      stream: null,
      sentSample: 0,
      receivedSample: 0,
      isStopped: false,
      isStopSent: false,
      isComplete: false,
    };
    if (this.#recordings.push(recording) === 1) this.#connection.open();
    return (block) => {
      if (block === null) recording.isStopped = true;
      else recording.buffer.appendSamples(new Int16Array(block));
      this.#sendAudio();
      this.onChange();
    };
  }

  #describeRecording() {
    const { buffer, stream } = this.#recordings[0];
    return {
      rate: buffer.rate,
      first_sample: buffer.firstSample,
      confirmed_sample: buffer.confirmedSample,
      captured_sample: buffer.capturedSample,
      ...stream,
    };
  }

  #handleMessage(message) {
    const recording = this.#recordings[0];
    recording.receivedSample = message.received_sample;
    if (message.type === "opened") {
      const { stream, stream_id, start_sample } = message;
      if (stream !== recording.stream?.stream) this.onName(stream);
      recording.stream = { stream, stream_id, start_sample };
      recording.buffer.confirmSamples(start_sample);
      recording.sentSample = message.received_sample;
      recording.isStopSent = this.isInterrupted = false;
    } else {
      recording.buffer.confirmSamples(message.confirmed_sample);
      recording.isComplete = message.is_complete;
      if (!recording.isStopSent) {
        this.#connection.send({ type: "backlog", captured_sample: recording.buffer.capturedSample });
      }
    }
    this.#sendAudio();
    this.onChange();
  }

  #sendAudio() {
    if (!this.#connection.isConnected) return;
    const recording = this.#recordings[0];
    const { buffer } = recording;
    // Unsent audio has overflowed. The next hello tells the daemon about the gap.
    if (recording.sentSample < buffer.firstSample) return this.#connection.open();
    const windowEnd = recording.receivedSample + SEND_WINDOW_S * buffer.rate;
    while (recording.sentSample < Math.min(buffer.capturedSample, windowEnd)) {
      const samples = buffer.readBlock(recording.sentSample);
      this.#connection.send(samples);
      recording.sentSample += samples.length;
    }
    if (recording.isStopped && !recording.isStopSent && recording.sentSample === buffer.capturedSample) {
      this.#connection.send({ type: "stop" });
      recording.isStopSent = true;
    }
  }

  /** Returns whether to reconnect. */
  #handleDisconnect(code, reason) {
    const recording = this.#recordings[0];
    // A recording that has started waits for a free stream slot, or for a new token.
    const hasStarted = recording.stream !== null || this.isInterrupted;
    const isTemporary = code === TRY_AGAIN_LATER || reason === WRONG_TOKEN;
    const isFatal = isTemporary ? !hasStarted : code === POLICY_VIOLATION;
    this.isInterrupted = !isFatal && !recording.isComplete;
    if (isFatal) {
      const lostS = Math.floor(this.backlogS);
      this.#recordings = [];
      this.onFailure(`The daemon refused the microphone: ${reason}.${lostS ? ` ${lostS} s of audio was lost.` : ""}`);
    } else if (recording.isComplete) {
      this.#recordings.shift();
    }
    this.onChange();
    return this.#recordings.length > 0;
  }
}
