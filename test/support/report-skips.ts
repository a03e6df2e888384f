import { has, IN_FULL, WHY } from './needs';

const IN_PART = 'stress tests, long campaigns, and installing from a package and from git: set LFS_REQUIRE=1';

/** Fails at once if something that is required is missing. Otherwise the run ends with what it left out. */
export default function () {
  const missing = Object.keys(has).filter((need) => !has[need]);
  const required = missing.filter((need) => need !== 'loop');
  if (IN_FULL && required.length > 0)
    throw new Error(
      `LFS_REQUIRE is set, so this run may not skip: ${required.map((need) => WHY[need]).join('; ')}`,
    );
  const skipped = [...missing.map((need) => WHY[need]), ...(IN_FULL ? [] : [IN_PART])];
  return () => {
    if (skipped.length === 0) return;
    console.log(['Skipped, and how to run it:', ...skipped.map((line) => `  - ${line}`)].join('\n'));
    console.log('On Debian 12, `sudo LFS_CORPUS=DIR .ci/run` installs what is missing and runs everything.');
  };
}
