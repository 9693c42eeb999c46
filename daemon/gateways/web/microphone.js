// The browser's microphone, as blocks of 16-bit samples. The daemon resamples them.

const BLOCK_S = 0.1;

// This runs on the audio thread. Any message makes it flush its partial block.
const CAPTURE_WORKLET_SOURCE = `registerProcessor("capture", class extends AudioWorkletProcessor {
  block = new Int16Array(Math.round(sampleRate * ${BLOCK_S}));
  sampleCount = 0;
  constructor() {
    super();
    this.port.onmessage = () => { this.postBlock(); this.port.postMessage(null); };
  }
  postBlock() {
    this.port.postMessage(this.block.slice(0, this.sampleCount).buffer);
    this.sampleCount = 0;
  }
  process([[samples = []]]) {
    for (const sample of samples) {
      this.block[this.sampleCount++] = Math.max(-32768, Math.min(32767, Math.round(sample * 32768)));
      if (this.sampleCount === this.block.length) this.postBlock();
    }
    return true;
  }
});`;

const MICROPHONE_ERRORS = {
  NotAllowedError: "The browser may not use the microphone. Allow it in the site's settings.",
  NotFoundError: "This device has no microphone.",
  NotReadableError: "The microphone cannot be opened. Another program may be using it.",
};

/** One capture, from Start to Stop. `onStop` is called once, when the device is released. */
class Microphone {
  #isStopped = false;
  #media = null;
  #context = null;
  #capture = null;

  /** `startRecording(rate)` returns the function that takes each block, and null after the last. */
  constructor({ startRecording, onError, onStop }) {
    Object.assign(this, { startRecording, onError, onStop });
  }

  async startCapture() {
    try {
      if (!isSecureContext) throw new Error("A browser gives its microphone only to HTTPS or localhost.");
      this.#context = new AudioContext();
      const code = URL.createObjectURL(new Blob([CAPTURE_WORKLET_SOURCE], { type: "text/javascript" }));
      await this.#context.audioWorklet.addModule(code);
      URL.revokeObjectURL(code);
      if (this.#isStopped) return;
      // These are tuned for human listeners, and would also remove speech that comes from a loudspeaker.
      const audio = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
      this.#media = await navigator.mediaDevices.getUserMedia({ audio });
      if (this.#isStopped) this.#releaseDevice();
      else this.#connectAudioGraph();
    } catch (error) {
      if (!this.#isStopped) this.onError(MICROPHONE_ERRORS[error.name] ?? error.message);
      this.stopCapture();
    }
  }

  stopCapture() {
    if (this.#isStopped) return;
    this.#isStopped = true;
    this.#releaseDevice();
    if (this.#capture) this.#capture.port.postMessage("stop");
    else this.#context?.close();
    this.onStop();
  }

  #connectAudioGraph() {
    const mono = { channelCount: 1, channelCountMode: "explicit" };
    const capture = new AudioWorkletNode(this.#context, "capture", mono);
    this.#context.createMediaStreamSource(this.#media).connect(capture);
    capture.connect(this.#context.destination); // silent, but some browsers need it to run
    const sendBlock = this.startRecording(this.#context.sampleRate);
    this.#capture = capture;
    capture.port.onmessage = ({ data }) => {
      sendBlock(data);
      if (data !== null) return;
      capture.port.onmessage = null;
      this.#context.close();
    };
    this.#media.getAudioTracks()[0].onended = () => {
      this.onError("The microphone was disconnected.");
      this.stopCapture();
    };
  }

  #releaseDevice() {
    for (const track of this.#media?.getTracks() ?? []) track.stop();
  }
}
