// `npm install -g GIT-URL` prepares a temporary clone by installing that globally, as a link. It then unpacks the
// real package through the link, deletes the clone, and reports success.
import fs from 'node:fs';
import { join } from 'node:path';

/** Puts back the empty directory that npm had made for the package. */
export function undoLinkToTemporaryClone(root) {
  const { _PACOTE_NO_PREPARE_: isPreparingClone, npm_config_global_prefix: prefix } = process.env;
  if (!isPreparingClone || !prefix) return;
  const link = join(prefix, 'lib/node_modules', process.env.npm_package_name);
  const isLink = fs.existsSync(link) && fs.lstatSync(link).isSymbolicLink();
  if (!isLink || fs.realpathSync(link) !== fs.realpathSync(root)) return;
  fs.unlinkSync(link);
  fs.mkdirSync(link);
}
