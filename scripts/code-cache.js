// Saves V8's compiled code beside the bundle, once the usual commands have been through a fixture. They take no lock and
// write nothing, and one that fails only leaves less in the cache.
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import v8 from 'node:v8';
import { gunzipSync } from 'node:zlib';
import loader from '../bin/load.js';

const scratch = fs.mkdtempSync(join(tmpdir(), 'lfs-build-'));
process.on('exit', () => fs.rmSync(scratch, { recursive: true }));
const image = join(scratch, 'image');
fs.writeFileSync(image, gunzipSync(fs.readFileSync('fixtures/names-v1.img.gz')));

// V8 would refuse a cache that was made under other flags than those that it starts with.
v8.setFlagsFromString = () => {};
await loader.saveCodeCache([
  ['sync', '--dry-run', image, 'bin'],
  ['clean', '--dry-run', image, '--all', '--protect', '0'],
  ['fsck', '-fn', image],
  ['ls', '-l', image],
  ['info', image],
]);
process.exitCode = 0;
