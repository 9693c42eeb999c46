// Sends one pane's HTTP requests, and retries after transient errors.

const RETRY_INTERVAL_MS = 2000;

class PaneLoader {
  /** The AbortController of the request in flight, or null. */
  #pending = null;

  /** `getSignal()` returns an AbortSignal that fires when the network is found to be down. */
  constructor({ getToken, getSignal }, statusElement) {
    Object.assign(this, { getToken, getSignal, statusElement });
  }

  get isBusy() {
    return this.#pending !== null;
  }

  /** Resolves to the response body, or to null if it is rejected or a later request replaces it. */
  async sendRequest(path, fields, statusText) {
    this.#pending?.abort();
    const pending = (this.#pending = new AbortController());
    this.showStatus(statusText);
    try {
      while (!pending.signal.aborted) {
        const signal = AbortSignal.any([pending.signal, this.getSignal()]);
        try {
          const body = await (await postRequest(path, this.getToken(), JSON.stringify(fields), signal)).json();
          this.showStatus("");
          return body;
        } catch (error) {
          if (pending.signal.aborted) break;
          if (error.status === BAD_REQUEST) {
            this.showStatus(error.message, true);
            break;
          }
          this.showStatus(`${error.status ? error.message : NOT_CONNECTED} Retrying…`, true);
          await new Promise((resolve) => setTimeout(resolve, RETRY_INTERVAL_MS));
        }
      }
      return null;
    } finally {
      if (this.#pending === pending) this.#pending = null;
    }
  }

  showStatus(text, isError = false) {
    this.statusElement.textContent = text;
    this.statusElement.classList.toggle("error", isError);
  }
}
