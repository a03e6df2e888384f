/** What one tool made of one wreck: the counts for the newest state, and each rule that it broke. */
export class Outcome {
  counts = {};
  failures = [];

  fail(rule, detail, where) {
    const brief = String(detail).replace(/\s+/g, ' ').slice(0, 200);
    this.failures.push({
      rule: where ? `snapshot: ${rule}` : rule,
      detail: where ? `in ${where}: ${brief}` : brief,
    });
  }

  /** Takes a result of `judgeTree`, for the newest state unless a snapshot's number is given. */
  take({ counts, broken }, snapshot) {
    if (!snapshot) this.counts = counts;
    for (const [rule, paths] of Object.entries(broken)) {
      const some = paths.slice(0, 3).map((path) => path.replace(/-x{20,}/, '-x*'));
      this.fail(rule, `${paths.length}: ${some.join(' ')}`, snapshot);
    }
  }

  /** A tool that gave up has told no lie, but has put nothing in place beyond `counts`. */
  giveUp(error, { notHit, inPlace }, hadTo = false) {
    this.counts = { notHit, inPlace, gaveUp: 1 };
    if (hadTo) return;
    if (typeof error === 'string' || error.name === 'LfsError') this.fail('gave up', error.message ?? error);
    else this.fail('crashed', error.stack);
  }
}

/** Ends a tool that goes round in circles, as long as it looks at its signal. */
export const patience = () => ({ signal: AbortSignal.timeout(60_000) });
