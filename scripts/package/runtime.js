// The Node that a package carries, which is the one that runs this script.
import fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { copy, PackagingError, run } from './host.js';

const USE_OFFICIAL = "Run this with the Node project's own build.";

/** Its file for each library that `programs` need, the loader among them. */
function librariesOf(...programs) {
  const listed = run('ldd', programs).matchAll(/^\s+(?:\S+ => )?(\/\S+) \(0x/gm);
  return [...new Set(Array.from(listed, ([, path]) => path))].sort();
}

export function nodeLicence() {
  const prefix = dirname(dirname(process.execPath));
  const file = ['LICENSE', 'share/doc/node/LICENSE', 'share/doc/nodejs/LICENSE', 'share/doc/nodejs/copyright']
    .map((name) => join(prefix, name))
    .find(fs.existsSync);
  if (!file) throw new PackagingError(`This Node has no LICENSE file to go with it. ${USE_OFFICIAL}`);
  return fs.readFileSync(file, 'utf8');
}

export function copyNode(home) {
  // A distribution's Node is in pieces, some of which it finds by their absolute paths.
  if (
    Object.entries(process.config.variables).some(([name, isSet]) => name.startsWith('node_shared') && isSet)
  )
    throw new PackagingError(`This Node is not one self-contained file. ${USE_OFFICIAL}`);
  copy(process.execPath, join(home, 'node'), 0o755);
}

/** For a machine whose own C library cannot run that Node. Returns their names. */
export function copyLibraries(home, binaries) {
  return librariesOf(...binaries).map((path) => {
    const name = basename(path);
    copy(path, join(home, 'libraries', name.startsWith('ld-') ? 'ld.so' : name), 0o755);
    return name;
  });
}
