// node serve.js IMAGE FILE COMMAND, as root. It mounts IMAGE over FILE with FUSE, runs COMMAND in bash, and prints what the
// requests that got past Linux's cache would cost on a hard disk. LFS_BENCH_TRACE names a file that gets each of them.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { HardDisk } from './hard-disk.js';

const [GETATTR, SETATTR, OPEN, READ, WRITE, STATFS, RELEASE, FSYNC, FLUSH, INIT] = [
  3, 4, 14, 15, 16, 17, 18, 20, 25, 26,
];
const UNANSWERED = [2, 36, 42];
const ENOSYS = 38;
const [REQUEST_HEADER, REPLY_HEADER] = [40, 16];
/** Linux's usual read-ahead for a disk, and the most that one request writes. */
const LARGEST = 128 * 1024;
const [ASYNC_READ, BIG_WRITES, KEEP_CACHE] = [1, 32, 2];

const [path, file, command] = process.argv.slice(2);
const [image, fuse] = [path, '/dev/fuse'].map((name) => fs.openSync(name, 'r+'));
const disk = new HardDisk();
const trace = [];

/** A structure of `size` bytes, from pairs of an offset and a number of up to 48 bits. */
function pack(size, ...fields) {
  const data = Buffer.alloc(size);
  for (const [at, value] of fields) data.writeUIntLE(value, at, value < 2 ** 32 ? 4 : 6);
  return data;
}

function attributes() {
  const { size } = fs.fstatSync(image);
  return pack(104, [0, 86400], [16, 1], [24, size], [32, Math.ceil(size / 512)], [76, 0o100600], [80, 1]);
}

function transfer(body, kind, move) {
  const [offset, length] = [Number(body.readBigUInt64LE(8)), body.readUInt32LE(16)];
  disk.transfer(offset, length);
  if (process.env.LFS_BENCH_TRACE) trace.push(`${kind} ${offset} ${length} ${disk.seconds.toFixed(3)}\n`);
  return move(offset, length);
}

const ANSWERS = {
  [INIT]: () =>
    pack(24, [0, 7], [4, 22], [8, LARGEST], [12, ASYNC_READ | BIG_WRITES], [16, 64], [20, LARGEST]),
  [GETATTR]: attributes,
  [SETATTR]: attributes,
  [OPEN]: () => pack(16, [8, KEEP_CACHE]),
  [STATFS]: () => pack(80),
  [READ]: (body) =>
    transfer(body, 'read', (offset, length) => {
      const data = Buffer.allocUnsafe(length);
      return data.subarray(0, fs.readSync(image, data, 0, length, offset));
    }),
  [WRITE]: (body) =>
    transfer(body, 'write', (offset, length) => pack(8, [0, fs.writeSync(image, body, 40, length, offset)])),
  ...Object.fromEntries([RELEASE, FSYNC, FLUSH].map((opcode) => [opcode, () => pack(0)])),
};

/** Answers one request. Returns false once the file has been unmounted. */
function serve(request) {
  try {
    fs.readSync(fuse, request);
    const opcode = request.readUInt32LE(4);
    if (UNANSWERED.includes(opcode)) return true;
    const body = ANSWERS[opcode]?.(request.subarray(REQUEST_HEADER));
    const header = pack(REPLY_HEADER, [0, REPLY_HEADER + (body?.length ?? 0)]);
    header.writeInt32LE(body ? 0 : -ENOSYS, 4);
    request.copy(header, 8, 8, 16);
    fs.writevSync(fuse, body ? [header, body] : [header]);
  } catch (error) {
    if (['ENODEV', 'ECONNABORTED'].includes(error.code)) return false;
    // The request was interrupted.
    if (!['ENOENT', 'EINTR'].includes(error.code)) throw error;
  }
  return true;
}

fs.writeFileSync(file, '');
const options = 'fd=3,rootmode=100600,user_id=0,group_id=0';
execFileSync('mount', ['-icn', '-t', 'fuse', '-o', options, 'model', file], { stdio: [0, 1, 2, fuse] });
const script = 'bash -eo pipefail -c "$1" >/dev/null; status=$?; umount -icl "$0"; exit $status';
const child = spawn('sh', ['-c', script, file, command], { stdio: 'inherit' });
for (const request = Buffer.alloc(2 * LARGEST); serve(request););
const [status] = await once(child, 'exit');
fs.rmSync(file);
if (process.env.LFS_BENCH_TRACE) fs.writeFileSync(process.env.LFS_BENCH_TRACE, trace.join(''));
console.log(JSON.stringify({ ...disk, status }));
