// The audio of one recording, from Start to Stop, that the daemon has not confirmed yet.

const MAX_BUFFERED_S = 300;
/** An overflow drops this much of the oldest audio at once, since each gap starts a new stream. */
const OVERFLOW_DROP_S = 30;

/** Sample indices count from the start of the recording. Each `…Sample` is an exclusive end. */
class RecordingBuffer {
  capturedSample = 0;
  confirmedSample = 0;
  /** The index of the oldest buffered sample. It exceeds `confirmedSample` after an overflow. */
  firstSample = 0;
  /** Contiguous `{ start, samples }`, oldest first. */
  #blocks = [];

  constructor(rate) {
    this.rate = rate;
  }

  appendSamples(samples) {
    this.#blocks.push({ start: this.capturedSample, samples });
    this.capturedSample += samples.length;
    if (this.capturedSample - this.firstSample > MAX_BUFFERED_S * this.rate) {
      this.#dropBefore(this.firstSample + OVERFLOW_DROP_S * this.rate);
    }
  }

  confirmSamples(sample) {
    this.confirmedSample = Math.max(this.confirmedSample, sample);
    this.#dropBefore(sample);
  }

  /** Returns the samples from index `start` to the end of their block. */
  readBlock(start) {
    const block = this.#blocks.findLast((each) => each.start <= start);
    return block.samples.subarray(start - block.start);
  }

  #dropBefore(sample) {
    this.firstSample = Math.max(this.firstSample, sample);
    while (this.#blocks[1]?.start <= this.firstSample) this.#blocks.shift();
  }
}
