// The smallest Ceph that serves S3: a monitor, one OSD in memory, and a gateway.
import { CreateBucketCommand, S3Client } from '@aws-sdk/client-s3';
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import fs from 'node:fs';
import { promisify } from 'node:util';
import { Daemon, freePort, HOST } from './processes.js';

function writeSettings(home, monitor, port, bytes) {
  const settings = {
    fsid: randomUUID(),
    mon_host: monitor,
    public_addr: HOST,
    cluster_addr: HOST,
    ms_bind_msgr1: false,
    ms_mon_client_mode: 'crc',
    ...Object.fromEntries(['cluster', 'service', 'client'].map((kind) => [`auth_${kind}_required`, 'none'])),
    ...Object.fromEntries(
      ['mon', 'osd', 'rgw'].map((kind) => [`${kind}_data`, fs.mkdtempSync(`${home}/${kind}`)]),
    ),
    run_dir: home,
    admin_socket: '',
    log_file: '/dev/null',
    mon_cluster_log_file: '/dev/null',
    mon_data_avail_crit: 1,
    paxos_propose_interval: 0.05,
    osd_objectstore: 'memstore',
    memstore_device_bytes: bytes,
    osd_crush_chooseleaf_type: 0,
    ...Object.fromEntries(['size', 'pg_num', 'pgp_num'].map((what) => [`osd_pool_default_${what}`, 1])),
    rgw_frontends: `beast endpoint=${HOST}:${port}`,
    rgw_thread_pool_size: 16,
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} = ${value}\n`);
  fs.writeFileSync(`${home}/ceph.conf`, `[global]\n${lines.join('')}`);
  return settings.fsid;
}

export async function startCeph(home, bytes = 2 ** 31) {
  const [monitor, port] = [`[v2:${HOST}:${await freePort()}]`, await freePort()];
  const fsid = writeSettings(home, monitor, port, bytes);
  const command = (program, ...args) => [program, '-c', `${home}/ceph.conf`, ...args];
  const run = ([program, ...args]) => promisify(execFile)(program, args, { timeout: 180_000 });
  const admin = (...args) => run(command('radosgw-admin', ...args));
  const credentials = { accessKeyId: 'tester', secretAccessKey: `secret-${randomUUID()}` };

  await run(['monmaptool', '--create', '--fsid', fsid, '--addv', 'a', monitor, `${home}/map`]);
  await run(command('ceph-mon', '-i', 'a', '--mkfs', '--monmap', `${home}/map`));
  const daemons = [await new Daemon(command('ceph-mon', '-i', 'a', '-f')).start()];
  await run(command('ceph', 'osd', 'create'));
  await run(command('ceph-osd', '-i', '0', '--mkfs'));
  daemons.push(await new Daemon(command('ceph-osd', '-i', '0', '-f')).start());
  await admin(
    'user',
    'create',
    '--uid=tester',
    '--display-name=tester',
    '--access-key=tester',
    `--secret=${credentials.secretAccessKey}`,
  );
  const gateway = await new Daemon(command('radosgw', '-f'), port).start();

  const endpoint = `http://${HOST}:${port}`;
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
  const client = new S3Client({
    endpoint,
    region: 'us-east-1',
    credentials,
    forcePathStyle: true,
    requestChecksumCalculation: 'WHEN_REQUIRED',
  });
  let buckets = 0;
  return {
    env: {
      AWS_ENDPOINT_URL: endpoint,
      AWS_REGION: 'us-east-1',
      AWS_ACCESS_KEY_ID: credentials.accessKeyId,
      AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
    },
    gateway,
    admin,
    async makeBucket() {
      const Bucket = `bucket-${buckets++}`;
      await client.send(new CreateBucketCommand({ Bucket }));
      return Bucket;
    },
    stop: () => Promise.all([gateway, ...daemons].map((daemon) => daemon.stop())),
  };
}
