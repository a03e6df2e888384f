// A lock that works between machines: a file that its holder keeps fresh. Whoever wants one first puts its own, and
// then looks for others. So of two that come together, at least one sees the other.
import fs from 'node:fs';
import { hostname } from 'node:os';
import { attempt, hasErrno, LfsError } from '../../base/errors.js';
import { sha256 } from '../manifest.js';
import { FOLDERS, type Store } from './store.js';

export type LeaseKind = 'write' | 'read' | 'prune';

const RIVALS: Record<LeaseKind, LeaseKind> = { write: 'write', read: 'prune', prune: 'read' };
const NAME = /^(write|read|prune)\.([0-9a-f]{16})\.(\d{1,9})\.[0-9a-f]+$/;
const RENEW_MS = 15_000;
/** Longer than any one wait for the network, during which no lease is renewed. */
export const STALE_MS = 120_000;
const TRIES = 3;
const NOTHING = Buffer.alloc(0);

/** The same for all processes that can see each other's numbers. */
function machineId(): string {
  try {
    const boot = fs.readFileSync('/proc/sys/kernel/random/boot_id', 'latin1');
    return sha256(`${hostname()} ${boot} ${fs.readlinkSync('/proc/self/ns/pid')}`).slice(0, 16);
  } catch {
    return sha256(globalThis.crypto.randomUUID()).slice(0, 16);
  }
}

function hasEnded(pid: number): boolean {
  try {
    return !process.kill(pid, 0);
  } catch (error) {
    return hasErrno(error, 'ESRCH');
  }
}

export class Lease {
  private readonly machine = machineId();
  private readonly file: string;
  private renewed = 0;
  private isLost = false;
  private timer?: NodeJS.Timeout;

  private constructor(
    private readonly store: Store,
    private readonly kind: LeaseKind,
  ) {
    this.file = [kind, this.machine, process.pid, globalThis.crypto.randomUUID().slice(0, 8)].join('.');
  }

  /** Undefined if another holds a lease that this one cannot be had beside. */
  static take(store: Store, kind: LeaseKind): Lease | undefined {
    for (let tries = 0; tries < TRIES; tries++) {
      // Two that came together have both stepped back, and must not come together again.
      if (tries > 0) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 50 + 400 * Math.random());
      const lease = new Lease(store, kind);
      if (lease.start()) return lease;
    }
    return undefined;
  }

  /** The timer does this too, but only while the program pauses. */
  keepFresh(): void {
    const silence = Date.now() - this.renewed;
    if (this.isLost || (silence >= 0 && silence < RENEW_MS)) return;
    // After a long sleep it may have been taken for dead, and must not come back as if nothing had happened.
    if (silence > STALE_MS / 2 && !this.isListed()) this.isLost = true;
    else this.write();
  }

  /** For just before a step that is safe only under the lock. */
  confirm(): void {
    // Whoever takes a lease for dead removes it first.
    this.isLost ||= !this.isListed();
    this.check();
  }

  /** Like `confirm`, but asks the store only after a long silence. */
  check(): void {
    this.keepFresh();
    if (!this.isLost) return;
    throw new LfsError(
      'busy',
      `the lock on ${this.store.name} was lost, since this command stood still for too long`,
      'Run it again.',
    );
  }

  /** A lease that cannot be removed runs out by itself. */
  readonly release = (): void => {
    clearInterval(this.timer);
    process.off('exit', this.release);
    attempt(() => this.store.flush());
    attempt(() => this.store.remove(`${FOLDERS.locks}/${this.file}`));
    attempt(() => this.store.flush());
  };

  private start(): boolean {
    let isHeld = false;
    try {
      this.write();
      this.store.flush();
      isHeld = this.hasNoRival();
    } finally {
      if (!isHeld) this.release();
    }
    if (!isHeld) return false;
    this.timer = setInterval(() => attempt(() => this.keepFresh()), RENEW_MS / 3).unref();
    process.on('exit', this.release);
    return true;
  }

  private isListed(): boolean {
    return this.store.list(FOLDERS.locks)?.has(this.file) ?? false;
  }

  private write(): void {
    this.renewed = Date.now();
    this.store.put(`${FOLDERS.locks}/${this.file}`, NOTHING);
  }

  /** Ages go by the store's clock, which our own file shows. The leases of the dead are removed. */
  private hasNoRival(): boolean {
    const { store } = this;
    const listing = store.list(FOLDERS.locks);
    const now = listing?.get(this.file)?.modified;
    if (now === undefined) return false;
    let isAlone = true;
    for (const [file, { modified }] of listing!) {
      const [, kind, machine, pid] = NAME.exec(file.replace(/\.[0-9a-f]+\.partial$/, '')) ?? [];
      if (!kind || file === this.file) continue;
      const isDead =
        Math.abs(now - modified) > STALE_MS || (machine === this.machine && hasEnded(Number(pid)));
      if (isDead) store.remove(`${FOLDERS.locks}/${file}`);
      else if (kind === RIVALS[this.kind] && !file.startsWith(this.file)) isAlone = false;
    }
    // A holder that was only asleep must find its file gone before we go on.
    store.flush();
    return isAlone;
  }
}
