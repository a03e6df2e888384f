// Other machines are reached through the system's ssh, so that the user's keys and configuration apply.
import type { ChildProcessWithoutNullStreams } from 'node:child_process';
import fs from 'node:fs';
import { LfsError } from '../errors.js';
import { hostPath } from '../names.js';
import { loadModule } from './package.js';

/** ssh's own status for a connection that failed, and the shell's for a program that is not there. */
export const [SSH_FAILED, NO_PROGRAM] = [255, 127];
const KEPT_COMPLAINT = 4096;

export interface SshTarget {
  /** HOST, or USER@HOST. */
  destination: string;
  port?: number;
  path: string;
}

/** A name that starts with a dash would be an option to ssh. */
const DESTINATION = String.raw`(\w[\w.+-]*(?:@\w[\w.-]*)?@)?(\w[\w.-]*|\[[\da-fA-F:.]+\])`;
const destinationOf = (user = '', host: string): string => user + host.replace(/[[\]]/g, '');

/** Such as set-03:00, which scripts make with `date`. */
const TIME_OF_DAY = /^(?!\d+(\.\d+){3}:)[^:@]*\d\d:[0-5]\d(?!\d)/;

/** [USER@]HOST:PATH, as scp reads it. Undefined for anything else, and for a local file that has such a name. */
export function parseHostAndPath(text: string): SshTarget | undefined {
  const [, user, host, path] = new RegExp(`^${DESTINATION}:(?!//)(.*)$`, 's').exec(text) ?? [];
  if (
    host === undefined ||
    (!host.startsWith('[') && TIME_OF_DAY.test(text)) ||
    fs.existsSync(hostPath(text.split('/')[0]!))
  )
    return undefined;
  return { destination: destinationOf(user, host), path: path!.replace(/^~(\/|$)/, '') || '.' };
}

/** What follows sftp://. The path is absolute, unless it starts with /~/. */
export function parseSshUrl(rest: string): SshTarget | undefined {
  const [, user, host, port, path] =
    new RegExp(`^${DESTINATION}(?::(\\d{1,5}))?(/.*)$`, 's').exec(rest) ?? [];
  if (host === undefined || Number(port) > 65535) return undefined;
  return {
    destination: destinationOf(user, host),
    port: port === undefined ? port : Number(port),
    path: path!.replace(/^\/~(\/|$)/, '') || '.',
  };
}

export interface SshProcess {
  child: ChildProcessWithoutNullStreams;
  /** Its exit status, and the end of what it wrote to stderr. */
  ended: Promise<{ status: number | null; complaint: string }>;
}

/** `command` is for the shell of the other machine, unless it is a subsystem. */
export function startSsh({ destination, port }: SshTarget, command: string, isSubsystem = false): SshProcess {
  const { spawn } = loadModule<typeof import('node:child_process')>('node:child_process');
  const args = [...(port ? ['-p', String(port)] : []), ...(isSubsystem ? ['-s'] : []), destination, command];
  // A SendEnv line in the user's configuration must not hand these to the server.
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(LFS_PASSWORD|AWS_SE)/.test(name)),
  );
  const program = process.env.LFS_SSH?.trim() || 'ssh -T -x -o ServerAliveInterval=15';
  const child = spawn('/bin/sh', ['-c', `exec ${program} "$@"`, 'ssh', ...args], { env });
  let complaint = '';
  child.stderr.on('data', (text) => (complaint = (complaint + String(text)).slice(-KEPT_COMPLAINT)));
  child.stdin.on('error', () => {});
  const ended: SshProcess['ended'] = new Promise((resolve) => {
    child.on('error', (error) => resolve({ status: NO_PROGRAM, complaint: error.message }));
    child.on('close', (status) => resolve({ status, complaint }));
    // A master connection that stays behind keeps stderr open.
    child.on('exit', (status) => setTimeout(() => resolve({ status, complaint }), 500).unref());
  });
  return { child, ended };
}

/** Why ssh has ended. With the code `unreachable`, trying again may help. */
export function sshFailure(name: string, complaint: string): LfsError {
  const lines = complaint.split(/[\r\n]+/).filter((line) => line.trim() !== '');
  const cause = (lines.at(-1) ?? 'the connection was closed').replace(/^ssh: /, '').replace(/\.$/, '');
  if (/Permission denied|Host key verification|Too many authentication/.test(complaint))
    return new LfsError(
      'denied',
      `cannot log in to ${name}: ${cause}`,
      'Check that ssh alone can log in there.',
    );
  if (/subsystem request failed|: not found|Bad configuration/.test(complaint))
    return new LfsError(
      'unsupported',
      `cannot use ${name}: ${cause}`,
      'It needs ssh here, and an SFTP server there.',
    );
  return new LfsError(
    'unreachable',
    `cannot reach ${name}: ${cause}`,
    'Check the network and the server, and try again.',
  );
}
