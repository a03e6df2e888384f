import { send } from '../../lib';

export async function streamOf(volume, ref, parent?) {
  const parts = [];
  await send(volume, ref, (data) => void parts.push(data), { parent });
  return Buffer.concat(parts);
}

/** Delivers `data` in pieces, as a pipe does. */
export async function* feed(data, size = 65_536) {
  for (let at = 0; at < data.length; at += size) yield data.subarray(at, at + size);
}
