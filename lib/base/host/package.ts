import { createRequire } from 'node:module';
import { dirname } from 'node:path';

/** Loads a module only once it is needed, for those that would slow every start, or may not be installed. */
export const loadModule = <Module>(name: string): Module => createRequire(import.meta.url)(name) as Module;

/** The same from the sources, the compiled library and the bundles, which lie at different depths. */
export const packageRoot = (): string => dirname(createRequire(import.meta.url).resolve('lfs/package.json'));
