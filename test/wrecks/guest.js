import fs from 'node:fs';
import { join } from 'node:path';
import { boot } from '../support/machine.js';

/** Runs `script` under Linux in the directory `share`. `qemuKernel` is for a machine without user-mode Linux. */
export async function runInGuest(images, share, script, qemuKernel) {
  fs.writeFileSync(join(share, 'script.sh'), script);
  const console = await boot(qemuKernel ? 'qemu' : 'uml', images, share, qemuKernel);
  const read = (name) =>
    fs.existsSync(join(share, name)) ? fs.readFileSync(join(share, name), 'utf8') : undefined;
  if (read('booted') === undefined) throw new Error(`Linux did not boot:\n${console}`);
  return { read, console };
}
