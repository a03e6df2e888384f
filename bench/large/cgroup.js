// A real cap on memory: Linux kills what goes beyond it.
import fs from 'node:fs';
import { join } from 'node:path';

/** Returns a prefix for commands that are to run under the cap. The group is made inside this process's own. */
export function capped(bytes) {
  const own = fs.readFileSync('/proc/self/cgroup', 'utf8');
  const first = /^\d+:memory:(.*)$/m.exec(own);
  // In the second version a group with processes can have no capped children, so systemd has to make one.
  if (!first)
    return `systemd-run -q --scope ${process.getuid() === 0 ? '' : '--user'} -p MemoryMax=${bytes} -p MemorySwapMax=0`;
  const group = join('/sys/fs/cgroup/memory', first[1], `lfs-bench-${process.pid}`);
  if (!fs.existsSync(group)) {
    fs.mkdirSync(group);
    process.on('exit', () => fs.rmdirSync(group));
  }
  fs.writeFileSync(join(group, 'memory.limit_in_bytes'), `${bytes}`);
  fs.writeFileSync(join(group, 'memory.swappiness'), '0');
  return `sh -c 'echo $$ >${group}/cgroup.procs && exec "$@"' sh`;
}
