// The page of `dump --html`, in a real browser. LFS_SCREENSHOTS names a directory for pictures of it.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { fails, hashFile, json, lfs, succeeds } from '../support/cli';
import { has } from '../support/needs';
import { scratchPath } from '../support/scratch';
import { unpack } from '../support/volumes/corpus';
import { makeTree } from '../support/volumes/sample-tree';

let browser;

async function explore(image, title) {
  const file = `${scratchPath()}.html`;
  lfs('dump', image, '--html', file);
  const [page, complaints] = [await browser.newPage({ viewport: { width: 1280, height: 1000 } }), []];
  page.on('pageerror', (error) => complaints.push(error.message));
  page.on('console', (message) => complaints.push(message.text()));
  page.on('request', (request) => request.url() === `file://${file}` || complaints.push(request.url()));
  await page.goto(`file://${file}`);
  if (process.env.LFS_SCREENSHOTS)
    await page.screenshot({ path: `${process.env.LFS_SCREENSHOTS}/${title}.png`, fullPage: true });
  return { page, complaints, file };
}

describe.skipIf(!has.browser)('the explorer', () => {
  beforeAll(async () => {
    const executablePath = execFileSync('which', ['chromium'], { encoding: 'utf8' }).trim();
    browser = await chromium.launch({ executablePath, args: ['--host-resolver-rules=MAP * ~NOTFOUND'] });
  }, 120_000);
  afterAll(() => browser?.close());

  test('names stay text, and a click shows whose blocks a segment holds', async () => {
    const [image, name] = [scratchPath(), '<img src=x onerror=console.log(1)><!--<script>'];
    succeeds(
      'mkfs',
      image,
      '--size',
      '64M',
      '--from',
      makeTree({ [name]: 'x'.repeat(90_000) }),
      '-L',
      '</script><b>label',
    );
    const { page, complaints } = await explore(image, 'small');
    await page.fill('#number', '5');
    await page.press('#number', 'Enter');
    expect(await page.textContent('#segment')).not.toContain(name);
    await page.click('#map', { position: { x: 2, y: 10 } });
    expect(await page.textContent('#segment')).toContain(name);
    expect(await page.innerText('body')).toContain('</script><b>label');
    expect([await page.locator('img').count(), complaints]).toEqual([0, []]);
  });

  test.skipIf(!has.corpus)("fsck's findings are there, and lead to their segments", async () => {
    const image = unpack('btree-node-noise', 'damaged');
    const { page, complaints } = await explore(image, 'damaged');
    const [{ message }] = JSON.parse(lfs('fsck', '-n', image, '--json').stdout).problems;
    expect(await page.textContent('#findings')).toContain(message);
    const button = page.locator('#findings button').first();
    await button.click();
    expect([`Segment ${await page.inputValue('#number')}`, complaints]).toEqual([
      await button.textContent(),
      [],
    ]);
  });

  test.skipIf(!has.corpus)('a cleaned volume can be walked in the order of its log', async () => {
    const { page, complaints } = await explore(unpack('cleaned'), 'cleaned');
    const newest = await page.inputValue('#number');
    await page.click('#earlier');
    expect(await page.inputValue('#number')).not.toBe(newest);
    await page.click('#later');
    await page.click('#timeline');
    expect([await page.textContent('#checkpoint'), complaints]).toEqual([expect.stringMatching(/\d/), []]);
  });

  test('the page of 1 TiB is small', async () => {
    const image = scratchPath();
    succeeds('mkfs', image, '--size', '1T', '--from', makeTree({ a: 'a' }));
    const { page, complaints, file } = await explore(image, 'large');
    expect([json('info', image).size, fs.statSync(file).size < 2 << 20, complaints]).toEqual([
      2 ** 40,
      true,
      [],
    ]);
    expect(await page.locator('*').count()).toBeLessThan(1000);
  });
});

test('a page replaces no image', () => {
  const [image, other] = [scratchPath(), scratchPath()];
  for (const path of [image, other]) succeeds('mkfs', path, '--size', '16M');
  const before = hashFile(other);
  fails(2, /not a page/, 'dump', image, '--html', other);
  expect(hashFile(other)).toBe(before);
});
