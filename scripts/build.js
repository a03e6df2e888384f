// Compiles the library to dist/, and bundles the program into one file there so that it starts quickly.
import { Plugin, settings } from '@oclif/core';
import { build } from 'esbuild';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
process.chdir(root);
for (const built of ['dist', 'oclif.manifest.json']) fs.rmSync(built, { recursive: true, force: true });

const { status } = spawnSync(process.execPath, ['node_modules/typescript/bin/tsc'], { stdio: 'inherit' });
if (status !== 0) process.exit(1);

settings.enableAutoTranspile = false;
const plugin = new Plugin({ root, ignoreManifest: true, errorOnManifestCreate: true });
await plugin.load();
fs.writeFileSync('oclif.manifest.json', JSON.stringify(plugin.manifest));

const loaders = Object.keys(plugin.manifest.commands).map(
  (id) => `'${id}': () => import('./commands/${id.replace(':', '/')}.js')`,
);
const entry = `import { start } from './src/cli/main.js';
  const commands = { ${loaders} };
  export const main = (alias) => start(commands, alias);
  export const loadCommands = () => Promise.all(Object.values(commands).map((load) => load()));`;

/** Each module still finds its neighbours, such as worker threads, relative to where tsc put it. */
const keepModuleUrls = {
  name: 'keep-module-urls',
  setup({ onLoad }) {
    onLoad({ filter: /\.js$/ }, ({ path }) => {
      const inDist = relative(join(root, 'dist'), path);
      if (inDist.startsWith('..')) return undefined;
      const url = `require('node:url').pathToFileURL(__dirname + ${JSON.stringify(`/${inDist}`)}).href`;
      return { contents: fs.readFileSync(path, 'utf8').replaceAll('import.meta.url', url) };
    });
  },
};

/**
 * oclif loads all of itself at once: help, templates, plugins and their dependencies, which a command that
 * merely parses its flags never uses. Here each of its imports is loaded when it is first touched.
 */
const deferOclifImports = {
  name: 'defer-oclif-imports',
  setup({ onLoad }) {
    const imports = /^(?:const|var) (\w+_\d) = ((?:__import\w+\()?require\("[^"]+"\)\)?);$/gm;
    const deferred = 'let $1_; const $1 = new Proxy({}, { get: (_, key) => ($1_ ??= $2)[key] });';
    onLoad({ filter: /@oclif.core.lib.*\.js$/ }, ({ path }) => ({
      // That check is against our own `engines`, which npm has seen to.
      contents: fs
        .readFileSync(path, 'utf8')
        .replace(imports, deferred)
        .replace(/^checkNodeVersion\(\);$/m, ''),
    }));
  },
};

/** To learn whether it has a terminal, chalk would load Node's networking. */
const lightBuiltins = {
  name: 'light-builtins',
  setup({ onLoad }) {
    onLoad({ filter: /chalk.source.vendor.supports-color.index\.js$/ }, ({ path }) => ({
      contents: fs
        .readFileSync(path, 'utf8')
        .replace("import process from 'node:process';", '')
        .replace("import os from 'node:os';", "const os = { release: () => require('node:os').release() };")
        .replace(
          "import tty from 'node:tty';",
          `import * as tty from ${JSON.stringify(join(root, 'dist/src/output/tty.js'))};`,
        ),
    }));
  },
};

const bundling = {
  bundle: true,
  platform: 'node',
  target: 'node20',
  supported: { 'dynamic-import': false },
  minifyWhitespace: true,
  logLevel: 'error',
};
await build({
  ...bundling,
  stdin: { contents: entry, resolveDir: join(root, 'dist') },
  outfile: 'dist/cli.cjs',
  external: ['typescript'],
  plugins: [deferOclifImports, lightBuiltins, keepModuleUrls],
});

// One CommonJS file spares a thread the start of the ES module loader.
for (const name of fs.readdirSync('dist', { recursive: true })) {
  if (!name.endsWith('-thread.js')) continue;
  const [source, outfile] = [join('dist', name), join('dist', name.replace(/js$/, 'cjs'))];
  await build({ ...bundling, entryPoints: [source], outfile, define: { 'import.meta.url': '__filename' } });
}

// Pure ASCII loads faster, and esbuild leaves other characters in regular expressions.
const escape = (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`;
fs.writeFileSync('dist/cli.cjs', fs.readFileSync('dist/cli.cjs', 'utf8').replace(/[\x80-\uffff]/g, escape));

// In a process of its own, since V8 refuses a cache that was made under other flags. Without one, lfs only starts slower.
const saving = ['--input-type=commonjs', '-e', "require('./bin/load.js').saveCodeCache()"];
if (spawnSync(process.execPath, saving, { stdio: 'inherit' }).status !== 0)
  console.warn('No code cache was made.');
