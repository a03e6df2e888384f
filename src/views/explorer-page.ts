// `lfs dump --html` as one page that needs no other file. Its parts are in assets/.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../../lib/base/host/package.js';
import type { Overview } from '../../lib/inspect/nilfs2/overview.js';
import { PAGE_MARK } from '../output/page-file.js';
import { escapeText } from '../output/text.js';

export function explorerPage(overview: Overview & { name: string; scrubbed: boolean }): string {
  const asset = (kind: string): string =>
    fs.readFileSync(join(packageRoot(), `assets/explorer.${kind}`), 'utf8');
  const script = asset('js');
  // With no < in it, nothing in a name can end the element.
  const data = JSON.stringify(overview, (_, value: unknown) =>
    typeof value === 'string' ? escapeText(value) : value,
  ).replaceAll('<', '\\u003c');
  const policy = `default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-${createHash('sha256').update(script).digest('base64')}'`;
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
${PAGE_MARK}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="${policy}">
<title>lfs</title>
<style>${asset('css')}</style>
${asset('html')}
<script id="data" type="application/json">${data}</script>
<script>${script}</script>
</html>
`;
}
