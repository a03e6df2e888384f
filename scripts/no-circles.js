// An ESLint rule. Those on offer pass over imports of types, and a circle of types tangles a design as much as any.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, relative, resolve } from 'node:path';
import ts from 'typescript';

const imports = new Map();

function fileOf(from, specifier) {
  const file = resolve(dirname(from), specifier).replace(/\.js$/, '.ts');
  return specifier.startsWith('.') && existsSync(file) ? file : undefined;
}

function importsOf(file) {
  if (!imports.has(file)) {
    const { importedFiles } = ts.preProcessFile(readFileSync(file, 'utf8'));
    imports.set(
      file,
      importedFiles.flatMap(({ fileName }) => fileOf(file, fileName) ?? []),
    );
  }
  return imports.get(file);
}

/** The shortest chain of imports from `start` to `goal`, if there is one. */
function chain(start, goal) {
  const chains = new Map([[start, [start]]]);
  for (const [file, path] of chains) {
    if (file === goal) return path;
    for (const next of importsOf(file)) if (!chains.has(next)) chains.set(next, [...path, next]);
  }
  return undefined;
}

export default {
  meta: { type: 'problem' },
  create(context) {
    const check = ({ source }) => {
      const target = typeof source?.value === 'string' && fileOf(context.filename, source.value);
      const circle = target && chain(target, context.filename);
      const names = circle && circle.map((file) => relative(context.cwd, file)).join(' -> ');
      if (circle) context.report({ node: source, message: `This import leads back here: ${names}` });
    };
    return {
      'ImportDeclaration, ImportExpression, ExportNamedDeclaration, ExportAllDeclaration': check,
    };
  },
};
