import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Daemon, freePort, HOST } from './processes.js';

/** An sshd with keys of its own, which ssh knows as "far". Its sessions have lfs on their PATH, and die with it. */
export async function startSshd(home) {
  const port = await freePort();
  for (const name of ['host', 'user', 'stranger'])
    execFileSync('ssh-keygen', ['-qt', 'ed25519', '-N', '', '-f', `${home}/${name}`]);
  fs.symlinkSync(fileURLToPath(new URL('../../../bin/run.js', import.meta.url)), `${home}/lfs`);
  fs.symlinkSync(process.execPath, `${home}/node`);
  fs.mkdirSync('/run/sshd', { recursive: true });
  const write = (name, settings) =>
    fs.writeFileSync(
      `${home}/${name}`,
      Object.entries(settings)
        .map((pair) => `${pair.join(' ')}\n`)
        .join(''),
    );
  write('sshd_config', {
    ListenAddress: `${HOST}:${port}`,
    HostKey: `${home}/host`,
    AuthorizedKeysFile: `${home}/user.pub`,
    PidFile: 'none',
    StrictModes: 'no',
    UsePAM: 'yes',
    PasswordAuthentication: 'no',
    KbdInteractiveAuthentication: 'no',
    SetEnv: `PATH=${home}:/usr/bin:/bin`,
    Subsystem: 'sftp internal-sftp',
  });
  fs.writeFileSync(`${home}/known`, `[${HOST}]:${port} ${fs.readFileSync(`${home}/host.pub`)}`);
  write('ssh_config', {
    HostName: HOST,
    Port: port,
    UserKnownHostsFile: `${home}/known`,
    IdentitiesOnly: 'yes',
    BatchMode: 'yes',
  });
  const as = (key) => `ssh -F ${home}/ssh_config -i ${home}/${key}`;
  const server = new Daemon(
    [
      'unshare',
      '--pid',
      '--fork',
      '--kill-child',
      '--mount-proc',
      '/usr/sbin/sshd',
      '-Def',
      `${home}/sshd_config`,
    ],
    port,
  );
  return { env: { LFS_SSH: as('user') }, asStranger: as('stranger'), port, server: await server.start() };
}
