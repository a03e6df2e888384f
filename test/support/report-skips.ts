import { has, WHY } from './needs';

export default function () {
  const missing = Object.keys(has).filter((need) => !has[need]);
  for (const need of missing) console.warn(`Skipping ${WHY[need]}.`);
  const required = missing.filter((need) => need !== 'loop');
  if (process.env.LFS_REQUIRE && required.length > 0)
    throw new Error(`LFS_REQUIRE is set, but missing: ${required}`);
}
