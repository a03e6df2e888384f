import fs from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { projectRoot } from '../cli';
import { scratchFile } from '../scratch';

export const fixturePath = (name) => join(projectRoot, 'fixtures', name);

export const unpackFixture = (name) => scratchFile(gunzipSync(fs.readFileSync(fixturePath(name))));
