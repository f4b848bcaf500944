// Repeats a job, never two at once, and less often when it is slow or nobody looks.

const HIDDEN_PAUSE_MS = 30_000;
const LONGEST_PAUSE_MS = 10_000;
/** A slow monitor gets this many times as long to rest as it took to answer. */
const REST_FACTOR = 4;

export class Poll {
  /** The pause after the latest run, for a tab that is in view. */
  pauseMs = 0;
  #job;
  #shortestPauseMs;
  #timer = 0;
  #isRunning = false;
  #isWanted = false;

  /**
   * @param {() => Promise<void>} job
   * @param {() => number} shortestPauseMs
   */
  constructor(job, shortestPauseMs) {
    this.#job = job;
    this.#shortestPauseMs = shortestPauseMs;
    document.addEventListener("visibilitychange", () => document.hidden || this.now());
  }

  /** Runs the job at once, or as soon as its present run has ended. */
  async now() {
    this.#isWanted = this.#isRunning;
    if (this.#isRunning) return;
    clearTimeout(this.#timer);
    this.#isRunning = true;
    const began = performance.now();
    try {
      await this.#job();
    } finally {
      this.#isRunning = false;
      const restMs = Math.min(REST_FACTOR * (performance.now() - began), LONGEST_PAUSE_MS);
      this.pauseMs = Math.max(restMs, this.#shortestPauseMs());
      const pauseMs = document.hidden ? HIDDEN_PAUSE_MS : this.pauseMs;
      this.#timer = setTimeout(() => this.now(), this.#isWanted ? 0 : pauseMs);
    }
  }
}
