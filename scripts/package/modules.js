// The modules that a package carries beside the bundle, and the notices of all that went into either.
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { copyScript, filesIn, PackagingError, project, readJson, root } from './host.js';

/** These are in the bundle, or hold only types. The program loads its other dependencies when it needs them. */
const NOT_LOADED = ['@oclif/core', '@types/node', 'chalk', 'cli-table3', 'crc', 'listr2'];
const IS_CODE = /\.(c?js|json|node)$/;
/** Copies for bundlers, for browsers and for another C library. */
const IS_UNUSED = /^(dist-es|dist-types|esm|umd|vendor|doc)\/|browser|musl/;

function locate(name, from) {
  const found = join(from, 'node_modules', name);
  if (fs.existsSync(join(root, found))) return found;
  return from === '.' ? undefined : locate(name, dirname(from));
}

/** The directories of `names` and of all that they need. Optional modules for other machines are not installed. */
function closure(names, from = '.', found = new Set()) {
  for (const directory of names.map((name) => locate(name, from))) {
    if (!directory || found.has(directory)) continue;
    found.add(directory);
    closure(needsOf(readJson(directory, 'package.json')), directory, found);
  }
  return [...found].sort();
}

const needsOf = ({ dependencies, optionalDependencies }) =>
  Object.keys({ ...dependencies, ...optionalDependencies });

export function copyModules(home) {
  const names = needsOf(project).filter((name) => !NOT_LOADED.includes(name));
  const missing = names.find((name) => !locate(name, '.'));
  if (missing) throw new PackagingError(`The module ${missing} is not installed. Run \`npm ci\` first.`);
  for (const directory of closure(names).filter((name) => !IS_UNUSED.test(name))) {
    for (const name of filesIn(join(root, directory))) {
      if (IS_CODE.test(name) && !IS_UNUSED.test(name) && !name.startsWith('node_modules/'))
        copyScript(join(root, directory, name), join(home, directory, name));
    }
  }
}

/** Modules with the same text share one copy of it. */
export function moduleNotices() {
  const byText = new Map();
  for (const directory of closure(needsOf(project).filter((name) => !name.startsWith('@types/')))) {
    const { name, version, license } = readJson(directory, 'package.json');
    const file = fs
      .readdirSync(join(root, directory))
      .sort()
      .find((entry) => /^licen[cs]e/i.test(entry));
    const text = file ? fs.readFileSync(join(root, directory, file), 'utf8').trim() : `Licence: ${license}`;
    byText.set(text, [...(byText.get(text) ?? []), `${name} ${version}`]);
  }
  return [...byText]
    .map(([text, modules]) => `${modules.join('\n')}\n\n${text}\n`)
    .join(`\n${'-'.repeat(78)}\n`);
}
