// Plain JavaScript, since the benchmark uses these servers too. All listen on the loopback address alone.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

export const HOST = '127.0.0.1';

export async function freePort() {
  const server = net.createServer().listen(0, HOST);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** A server that dies with this process, and that can be stopped and started again. */
export class Daemon {
  constructor(command, port) {
    Object.assign(this, { command, port });
  }

  async start() {
    let said = '';
    this.child = spawn('setpriv', ['--pdeathsig', 'KILL', ...this.command], {
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    this.child.stderr.on('data', (text) => (said = (said + text).slice(-2000)));
    for (let tries = 0; this.port && !(await this.answers()); tries++) {
      if (this.child.exitCode !== null || tries > 2400)
        throw new Error(`${this.command[0]} did not start: ${said}`);
      await sleep(50);
    }
    return this;
  }

  async stop() {
    if (this.child.kill('SIGKILL')) await once(this.child, 'exit');
  }

  async answers() {
    const socket = net.connect(this.port, HOST);
    return once(socket, 'connect')
      .then(
        () => true,
        () => false,
      )
      .finally(() => socket.destroy());
  }
}
