import { workerData } from 'node:worker_threads';
import { LfsError } from '../base/errors.js';
import { EntryFailure, type FileSink } from './copy.js';
import { HostSink } from './host-sink.js';
import type { HandedFile, HelperReport, HelperSetup } from './shared-host-sink.js';
import { joinExitGate } from '../base/exit-gate.js';

joinExitGate(workerData);
const { options, port, data } = workerData as HelperSetup;
const sink = new HostSink(options);

function create({ directory, name, path, start, ...attributes }: HandedFile): void {
  let file: FileSink | undefined;
  try {
    file = sink.createFile(
      { path: directory, owned: false },
      { name, path, node: { ...attributes, type: 'file', id: 0, links: 1 } },
    );
    file.write(Buffer.from(data.buffer, start, attributes.size), 0);
    file.finish();
  } catch (error) {
    file?.abandon(error);
    throw error;
  }
}

port.on('message', (batch: HandedFile[]) => {
  const report: HelperReport = { failed: [], incomplete: [] };
  for (const file of batch) {
    try {
      if (!report.fatal) create(file);
    } catch (error) {
      if (error instanceof EntryFailure)
        report.failed.push({ path: file.path, reason: error.message, size: file.size });
      else if (error instanceof LfsError)
        report.fatal = { code: error.code, message: error.message, hint: error.hint };
      else throw error;
    }
  }
  port.postMessage({ ...report, incomplete: sink.incomplete.splice(0) });
});
port.postMessage({ failed: [], incomplete: [] });
