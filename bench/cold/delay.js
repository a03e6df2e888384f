// Stands in for ssh: node delay.js MILLISECONDS. It passes each request to a local SFTP server that much later.
import { spawn } from 'node:child_process';

const delay = Number(process.argv[2]);
const server = spawn('/usr/lib/openssh/sftp-server', { stdio: ['pipe', 'inherit', 'inherit'] });
process.stdin.on('data', (data) => setTimeout(() => server.stdin.write(data), delay));
process.stdin.on('end', () => setTimeout(() => server.stdin.end(), delay));
