import type { Progress } from '../../lib/base/pacer.js';
import { formatSize, plural } from '../../lib/base/units.js';
import { isatty } from './tty.js';

/** Work that is over sooner shows nothing, and does not pay for loading the display. */
const DELAY_MS = 300;

/** With less than this to go by, an estimate would be a guess. */
const MIN_SECONDS = 1;

const STAGES: Record<string, string> = {
  dat: 'the DAT',
  sufile: 'the segments',
  cpfile: 'the checkpoints',
  inodes: 'inodes and directories',
  snapshots: 'snapshots',
  links: 'lifetimes',
  scrub: 'checksums',
  repair: 'writing the repair',
};

/** Of the stage, or without one of the whole. */
export function shareOf({ share, bytes, totalBytes }: Progress): number | undefined {
  return share ?? (totalBytes ? Math.min(1, bytes / totalBytes) : undefined);
}

function formatWait(seconds: number): string {
  const minutes = Math.round(seconds / 60);
  if (seconds < 90) return `${Math.ceil(seconds)} s`;
  return minutes < 90 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

/** `seconds` have passed since its stage began. */
export function describeProgress(progress: Progress, seconds: number): string {
  const { bytes, entries, totalBytes, stage = '' } = progress;
  const share = shareOf(progress);
  const parts = STAGES[stage] ? [STAGES[stage]] : [];
  if (progress.share !== undefined) parts.push(`${Math.floor(100 * progress.share)}%`);
  if (entries > 0) parts.push(plural(entries, 'entry', 'entries'));
  if (bytes > 0) {
    parts.push(totalBytes ? `${formatSize(bytes)} of ${formatSize(totalBytes)}` : formatSize(bytes));
    parts.push(`${formatSize(Math.round(bytes / Math.max(seconds, 0.05)))}/s`);
  }
  if (share && share < 1 && seconds >= MIN_SECONDS)
    parts.push(`${formatWait((seconds * (1 - share)) / share)} left`);
  return parts.join(', ');
}

async function display(text: () => string, work: Promise<unknown>): Promise<void> {
  const { Listr, ListrLogger, ProcessOutput } = await import('listr2');
  const logger = new ListrLogger({
    useIcons: false,
    processOutput: new ProcessOutput(process.stderr, process.stderr),
  });
  const tasks = new Listr(
    {
      title: text(),
      task: async (_context, task) => {
        const timer = setInterval(() => (task.title = text()), 100);
        await work.catch(() => {});
        clearInterval(timer);
      },
    },
    // It asks whether stdout is a terminal, but what matters here is stderr.
    { forceTTY: true, registerSignalListeners: false, rendererOptions: { logger, clearOutput: true } },
  );
  await tasks.run();
}

/** Shows the progress of `work` on stderr, if that is a terminal. */
export async function withProgress<T>(
  title: string | undefined,
  work: (onProgress?: (progress: Progress) => void) => Promise<T>,
): Promise<T> {
  if (title === undefined || !isatty(2) || process.env.TERM === 'dumb') return work();
  let latest: Progress = { bytes: 0, entries: 0 };
  let phaseStart = performance.now();
  const result = work((progress) => {
    const hasGoneBack = progress.bytes < latest.bytes || (progress.share ?? 1) < (latest.share ?? 0);
    if (hasGoneBack || progress.stage !== latest.stage || (progress.bytes === 0 && !progress.share))
      phaseStart = performance.now();
    latest = progress;
  });
  let shown: Promise<void> | undefined;
  const text = (): string => `${title} ${describeProgress(latest, (performance.now() - phaseStart) / 1000)}`;
  const timer = setTimeout(() => (shown = display(text, result)), DELAY_MS);
  try {
    return await result;
  } finally {
    clearTimeout(timer);
    await shown;
  }
}
