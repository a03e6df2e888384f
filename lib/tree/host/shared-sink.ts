// Making files is mostly the kernel's time, so a second thread takes small ones whenever it has room for more.
import { MessageChannel, type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { copyPadded } from '../../base/bytes.js';
import { type ErrorCode, LfsError } from '../../base/errors.js';
import { shared, startHelper } from '../../base/threads/thread.js';
import { KIB, MIB } from '../../base/units.js';
import type { FileSink, Item } from '../copy.js';
import { type HostDirectory, HostSink, type HostSinkOptions } from './sink.js';
import type { SkippedEntry } from '../tree-node.js';

/** With fewer files than this, a thread costs more than it saves. */
const WORTHWHILE_FILES = 500;
const MAX_FILE_BYTES = 256 * KIB;
const [SLOTS, SLOT_BYTES, SLOT_FILES] = [8, MIB, 64];

export interface HelperSetup {
  options: HostSinkOptions;
  port: MessagePort;
  data: Uint8Array;
}

/** A tuple, which crosses between threads several times faster than an object. `start` is in the shared data. */
export type HandedFile = [
  directory: string,
  ancestor: string,
  name: string,
  path: string,
  size: number,
  start: number,
  mode: number,
  uid: number,
  gid: number,
  mtimeNs: bigint,
];

/** The helper sends one when it is ready, and one for each batch. */
export interface HelperReport {
  failed: (SkippedEntry & { size: number })[];
  incomplete: SkippedEntry[];
  fatal?: { code: ErrorCode; message: string; hint?: string };
}

export class SharedHostSink extends HostSink {
  /** Files that were handed over, and so counted as copied, but could not be made. */
  readonly failures: HelperReport['failed'] = [];
  private helper?: { port: MessagePort; data: Buffer; ended: Promise<void> };
  private batch: HandedFile[] = [];
  private readonly closed: [HostDirectory, Item][] = [];
  private fatal: HelperReport['fatal'];
  private files = 0;
  private used = 0;
  private sent = 0;
  private reports = 0;

  override createFile(parent: HostDirectory, item: Item): FileSink {
    const { size, links, mode, uid, gid, mtimeNs } = item.node;
    if (++this.files === WORTHWHILE_FILES) this.start();
    if (links > 1 || size > MAX_FILE_BYTES || !this.hasRoom(size)) return super.createFile(parent, item);
    const start = (this.sent % SLOTS) * SLOT_BYTES + this.used;
    const content = this.helper!.data.subarray(start, start + size);
    let reached = 0;
    return {
      write: (data, offset) => {
        if (offset > reached) content.fill(0, reached, offset);
        copyPadded(data, content.subarray(offset, (reached = offset + data.length)));
      },
      finish: () => {
        if (size > reached) content.fill(0, reached);
        this.batch.push([
          parent.path,
          parent.ancestor,
          item.name,
          item.path,
          size,
          start,
          mode,
          uid,
          gid,
          mtimeNs,
        ]);
        this.used += size;
      },
      abandon: () => {},
    };
  }

  /** A file that the helper makes later would move the directory's time. */
  override closeDirectory(directory: HostDirectory, item: Item): void {
    if (this.helper) this.closed.push([directory, item]);
    else super.closeDirectory(directory, item);
  }

  /** Waits for all that was handed over, so that no file is left half made, and lets the helper go. */
  async drain(): Promise<void> {
    if (!this.helper) return;
    const { port, ended } = this.helper;
    this.send();
    if (this.sent > 0 && this.sent >= this.reports) {
      await new Promise<void>((resolve) => {
        port.on(
          'message',
          (report: HelperReport) => (this.take(report), this.sent < this.reports && resolve()),
        );
        void ended.then(resolve);
      });
      if (this.sent >= this.reports)
        this.fatal ??= { code: 'io', message: 'the thread that writes files has died', hint: 'Try again.' };
    }
    port.close();
  }

  override finish(): void {
    this.throwIfFailed();
    for (const [directory, item] of this.closed) super.closeDirectory(directory, item);
    super.finish();
  }

  private start(): void {
    const { port1, port2 } = new MessageChannel();
    const { overwrite, owners, spare } = this.options;
    const data = shared(Uint8Array, SLOTS * SLOT_BYTES);
    const setup: HelperSetup = { options: { overwrite, owners, spare }, port: port2, data };
    startHelper(new URL('./creator-thread.cjs', import.meta.url), setup, [port2]);
    const ended = new Promise<void>((resolve) => port1.once('close', resolve));
    this.helper = { port: port1, data: Buffer.from(data.buffer), ended };
  }

  private hasRoom(size: number): boolean {
    if (!this.helper) return false;
    if (this.used + size > SLOT_BYTES || this.batch.length === SLOT_FILES) this.send();
    if (this.batch.length > 0) return true;
    for (let next; (next = receiveMessageOnPort(this.helper.port));) this.take(next.message as HelperReport);
    this.throwIfFailed();
    return this.reports > 0 && this.sent - (this.reports - 1) < SLOTS;
  }

  private send(): void {
    if (this.batch.length === 0) return;
    this.helper!.port.postMessage(this.batch);
    [this.batch, this.used] = [[], 0];
    this.sent++;
  }

  private take({ failed, incomplete, fatal }: HelperReport): void {
    this.reports++;
    this.failures.push(...failed);
    this.incomplete.push(...incomplete);
    this.fatal ??= fatal;
  }

  private throwIfFailed(): void {
    if (this.fatal) throw new LfsError(this.fatal.code, this.fatal.message, this.fatal.hint);
  }
}
