// Loads the bundled program with V8's code cache, since compiling it takes longer than most commands do.
const fs = require('node:fs');
const { createRequire, wrap } = require('node:module');
const path = require('node:path');
const { Script } = require('node:vm');

const filename = path.join(__dirname, '../dist/cli.cjs');
const cacheFile = `${filename}.cache`;
if (!fs.existsSync(filename)) {
  console.error('lfs is not built yet. Run `npm ci && npm run build` in its directory.');
  process.exit(1);
}

if (process.versions.node.startsWith('22.7.')) {
  console.error(
    'Node 22.7 encodes some names wrongly, which would damage volumes. Use any other version from 20 on.',
  );
  process.exit(1);
}

// V8 ignores a cache that another version of it made.
const cachedData = fs.existsSync(cacheFile) ? fs.readFileSync(cacheFile) : undefined;
const script = new Script(wrap(fs.readFileSync(filename, 'latin1')), { filename, cachedData });
const bundle = { exports: {} };
script.runInThisContext()(bundle.exports, createRequire(filename), bundle, filename, path.dirname(filename));

exports.main = bundle.exports.main;
exports.usesCodeCache = script.cachedDataRejected === false;
exports.saveCodeCache = () => fs.writeFileSync(cacheFile, script.createCachedData());
