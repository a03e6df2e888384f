// The passes go by what is known of logs and sectors, and on the way they learn more. They are run again until they have had
// all of it from their start. Every such restart is decided here, and has a name. A sound volume is read once.
import { LfsError } from '../base/errors.js';
import type { Pacer } from '../base/pacer.js';
import type { Diagnosis, Foundation, RestartReason } from './model/diagnosis.js';
import { SummaryIndex } from './model/summary-index.js';
import type { CheckOptions } from './options.js';
import { readFreeSpace, verifyIncompleteLogs, verifyLogs } from './passes/9-scrub.js';
import { Reading } from './reading.js';

/** Each time round, the passes know of more logs that fail. That seldom takes more than two. */
const MAX_READINGS = 6;

/** How much is known of the medium. Each count only goes up, and is a reason to restart when it has. */
function knowledgeOf({ device, integrity, failedLogs }: Foundation): Map<RestartReason, number> {
  let mended = 0;
  for (const { hasJustMended } of integrity.reached.values()) if (hasJustMended) mended++;
  return new Map([
    ['sector-failed', device.defects.failures.length],
    ['log-failed', failedLogs.size],
    ['log-mended', mended],
  ]);
}

/** Another super root to check the volume from, with what has been found of it so far. */
export type Alternative = Pick<Foundation, 'anchor'> & Partial<Pick<Foundation, 'findings'>>;

export class Driver {
  /** The reasons so far, in order. */
  private readonly restarts: RestartReason[] = [];
  private hasBegun = false;

  constructor(
    public foundation: Foundation,
    private readonly pacer: Pacer,
    private readonly options: CheckOptions,
  ) {}

  /** Runs `work`, which asks for diagnoses. If those rest on a summary that turns out to be superseded, it starts afresh. */
  async withCurrentSummaries(work: () => Promise<Diagnosis>): Promise<Diagnosis> {
    for (;;) {
      const diagnosis = await work();
      if (!this.hasSupersededSummary) return diagnosis;
      this.restarts.push('summary-superseded');
      const { index, integrity } = this.foundation;
      integrity.forgetVerdicts();
      this.foundation = {
        ...this.foundation,
        index: new SummaryIndex(index.reader, index.superblocks, index.arena, integrity.restorer),
        failedLogs: new Map(),
      };
    }
  }

  /** Of the volume as the foundation's super root shows it, or as that of `alternative` does. */
  async diagnose(alternative?: Alternative): Promise<Diagnosis> {
    // The passes may disown summaries, and must not take them from a diagnosis that was made before.
    const foundation = alternative
      ? { ...this.foundation, ...alternative, index: this.foundation.index.fork() }
      : this.foundation;
    const { scrub = false } = this.options;
    let { skipHole } = this.options;
    for (let count = 1; count <= MAX_READINGS; count++) {
      verifyIncompleteLogs(foundation);
      const known = knowledgeOf(foundation);
      const onPass = this.hasBegun ? undefined : this.options.onPass;
      const reading = new Reading(foundation, this.pacer, { ...this.options, onPass });
      const news = (): RestartReason[] => [
        ...reading.restartReasons,
        ...[...knowledgeOf(foundation)].flatMap(([reason, now]) => (now > known.get(reason)! ? reason : [])),
      ];
      this.hasBegun = true;
      try {
        const diagnosis = { ...(await reading.runPasses()), restarts: this.restarts };
        if (scrub) onPass?.('scrub');
        await verifyLogs(foundation, diagnosis, this.pacer, scrub);
        if (scrub && skipHole) await readFreeSpace(diagnosis, this.pacer, skipHole);
        skipHole = undefined;
        if (news().length === 0 || this.hasSupersededSummary) return diagnosis;
      } catch (error) {
        // What was sound when it was first read may have failed since.
        if (!(error instanceof LfsError && error.code === 'corrupt' && news().length > 0)) throw error;
      }
      this.restarts.push(...news());
      reading.release();
    }
    throw new LfsError(
      'io',
      `more of ${foundation.device.name} fails each time that it is read`,
      'Copy it with ddrescue, and check the copy with --mapfile.',
    );
  }

  private get hasSupersededSummary(): boolean {
    const verdicts = [...this.foundation.integrity.reached.values()];
    return verdicts.some(({ hasJustMended, isSuperseded }) => hasJustMended && isSuperseded);
  }
}
