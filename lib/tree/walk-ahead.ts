// For a caller that reads every file from a slow disk, a walk runs ahead, and has the files fetched in batches.
import type { ContentPlan, OpenFileOptions, TreeNode } from './tree-node.js';
import { walk, type WalkOptions, type WalkStep } from './walk.js';

/** Bounds the memory of a batch, however small its files are. */
const MAX_STEPS = 8192;

export function walkFetchingContent(
  root: TreeNode,
  options: WalkOptions | undefined,
  reading: Pick<OpenFileOptions, 'verify'>,
): Iterable<WalkStep> {
  const steps = walk(root, options);
  return options?.readsFiles && root.planContent ? inBatches(steps, () => root.planContent!(reading)) : steps;
}

function* inBatches(steps: Iterable<WalkStep>, newPlan: () => ContentPlan | undefined): Generator<WalkStep> {
  let plan: ContentPlan | undefined;
  let batch: WalkStep[] = [];
  for (const step of steps) {
    plan ??= newPlan();
    if (!plan) {
      yield step;
      continue;
    }
    batch.push(step);
    if ((step.kind !== 'leaf' || plan.add(step.node)) && batch.length < MAX_STEPS) continue;
    plan.fetch();
    yield* batch;
    [plan, batch] = [undefined, []];
  }
  plan?.fetch();
  yield* batch;
}
