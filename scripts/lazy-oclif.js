// An esbuild plugin. oclif's commands, flags and parser load its help, its plugins and its errors, which a command
// that runs never uses. Here each of their imports is loaded at its first use. That saves a quarter of `lfs info`.
import { relative } from 'node:path';

const IS_ON_THE_WAY = /@oclif\/core\/lib\/(command|flags|args|logger|util\/fs|parser\/\w+)\.js$/;

/** TypeScript's interop asks for `__esModule` straight away. */
const standIn = (path, isCompiledModule) => `let loaded;
module.exports = new Proxy({}, {
  get: (_, name) => (name === '__esModule' ? ${isCompiledModule} : (loaded ??= require(${JSON.stringify(path)}))[name]),
});`;

export const lazyOclif = {
  name: 'lazy-oclif',
  setup(build) {
    build.onResolve(
      { filter: /^(\.|node:)/, namespace: 'file' },
      async ({ path, importer, resolveDir, kind }) => {
        if (!IS_ON_THE_WAY.test(importer)) return undefined;
        const found = await build.resolve(path, { resolveDir, kind });
        // The bundle holds this name, and must not depend on where it is built.
        return { namespace: 'lazy', path: found.external ? path : `./${relative('.', found.path)}` };
      },
    );
    build.onLoad({ filter: /./, namespace: 'lazy' }, ({ path }) => ({
      contents: standIn(path, !path.startsWith('node:')),
      resolveDir: '.',
    }));
  },
};
