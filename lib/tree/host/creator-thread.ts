import { workerData } from 'node:worker_threads';
import { LfsError } from '../../base/errors.js';
import { EntryFailure, type FileSink } from '../copy.js';
import { HostSink } from './sink.js';
import type { HandedFile, HelperReport, HelperSetup } from './shared-sink.js';
import { joinExitGate } from '../../base/threads/exit-gate.js';

joinExitGate(workerData);
const { options, port, data } = workerData as HelperSetup;
const sink = new HostSink(options);

function create(handed: HandedFile, report: HelperReport): void {
  const [directory, ancestor, name, path, size, start, mode, uid, gid, mtimeNs] = handed;
  let file: FileSink | undefined;
  try {
    const node = { type: 'file', id: 0, links: 1, size, mode, uid, gid, mtimeNs } as const;
    file = sink.createFile({ path: directory, ancestor, owned: false }, { name, path, node });
    file.write(Buffer.from(data.buffer, start, size), 0);
    file.finish();
  } catch (error) {
    file?.abandon(error);
    if (error instanceof EntryFailure) report.failed.push({ path, reason: error.message, size });
    else if (error instanceof LfsError)
      report.fatal = { code: error.code, message: error.message, hint: error.hint };
    else throw error;
  }
}

port.on('message', (batch: HandedFile[]) => {
  const report: HelperReport = { failed: [], incomplete: [] };
  for (const file of batch) if (!report.fatal) create(file, report);
  port.postMessage({ ...report, incomplete: sink.incomplete.splice(0) });
});
port.postMessage({ failed: [], incomplete: [] });
