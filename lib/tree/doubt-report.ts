import { LfsError } from '../base/errors.js';
import type { DoubtState } from '../format/doubts.js';
import type { SkippedEntry, TreeNode } from './tree-node.js';
import { walk } from './walk.js';

export const DOUBT_REASONS: Record<DoubtState, string> = {
  unverified: 'a repair could not verify it',
  partial: 'a repair found part of it lost',
  doubtful: 'a repair found that it may be wrong',
};

/** Names the doubted files among those that were read. Only one that may be wrong anywhere counts as not done. */
export class DoubtReport {
  readonly warnings: string[] = [];

  constructor(readonly skipped: SkippedEntry[] = []) {}

  note(path: string, node: TreeNode): void {
    const state = node.doubt?.();
    if (state === 'doubtful') this.skipped.push({ path, reason: DOUBT_REASONS[state] });
    else if (state) this.warnings.push(`${path}: ${DOUBT_REASONS[state]}`);
  }
}

/** Every name of a doubted file, from `top` itself down. */
export function* doubtedIn(
  top: TreeNode,
  path = '/',
): Generator<{ path: string; node: TreeNode; state: DoubtState }> {
  const own = top.doubt?.();
  if (own) yield { path, node: top, state: own };
  for (const step of top.type === 'dir' ? walk(top, { path }) : []) {
    if (step.kind === 'error' || step.kind === 'leave') continue;
    const state = step.node.doubt?.();
    if (state) yield { path: step.path, node: step.node, state };
  }
}

export function doubtfulSource(path: string, cno: number): LfsError {
  return new LfsError(
    'corrupt',
    `${path} is not copied from checkpoint ${cno}: ${DOUBT_REASONS.doubtful}`,
    'Use a checkpoint in which that file is sound, replaced or deleted. `lfs extract` copies it as it is.',
  );
}
