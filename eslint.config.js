import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

// Bottom first. A layer may import only those before it.
const LAYERS = [
  'base',
  'device',
  'format',
  'log',
  'metadata',
  'tree',
  'bsd',
  'volume',
  'check',
  'clean',
  'inspect',
  'bsd/tools',
  'edit',
  'snapshot',
  'stream',
  'backup',
];
const TERMINAL = ['@oclif/*', 'chalk', 'cli-table3', 'listr2', '**/src/**', '**/commands/**'];

const layerRules = LAYERS.map((layer, index) => ({
  files: [`lib/${layer}/**`],
  rules: {
    'no-restricted-imports': [
      'error',
      {
        patterns: [
          {
            group: [...LAYERS.slice(index + 1).map((above) => `**/${above}/*`), '**/index.js', './tools/*'],
            message: 'Imports point down the layers.',
          },
          { group: TERMINAL, message: 'The library knows no terminal.' },
        ],
      },
    ],
  },
}));

export default typescript.config(
  { ignores: ['dist'] },
  js.configs.recommended,
  typescript.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['{lib,src,commands}/**/*.ts'],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-floating-promises': 'error',
    },
  },
  {
    files: ['lib/**'],
    rules: {
      'no-console': 'error',
      'no-restricted-properties': [
        'error',
        ...['exit', 'stdout', 'stderr'].map((property) => ({ object: 'process', property })),
      ],
    },
  },
  { files: ['bin/**'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  layerRules,
);
