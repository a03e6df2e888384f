import type { Progress } from '../../lib/base/pacer.js';
import { formatSize, plural } from '../../lib/base/units.js';
import { isatty } from './tty.js';

/** Work that is over sooner shows nothing, and does not pay for loading the display. */
const DELAY_MS = 300;

export function describeProgress({ bytes, entries, totalBytes }: Progress, seconds: number): string {
  const parts = entries > 0 ? [plural(entries, 'entry', 'entries')] : [];
  if (bytes > 0) {
    parts.push(totalBytes ? `${formatSize(bytes)} of ${formatSize(totalBytes)}` : formatSize(bytes));
    parts.push(`${formatSize(Math.round(bytes / Math.max(seconds, 0.05)))}/s`);
  }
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
    if (progress.bytes === 0 || progress.bytes < latest.bytes) phaseStart = performance.now();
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
