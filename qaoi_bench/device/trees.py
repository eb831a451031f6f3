"""A decision tree over one source's state, grown until it makes no loss and then pruned (Breiman and others, 1984)."""

from typing import NamedTuple

import numpy as np

from qaoi_bench.device.examples import Examples

_DEEPEST = 40


class Tree(NamedTuple):
    """A leaf gives `answer`. Any other node sends a state whose `feature` is at most `threshold` to `below`.

    `loss` is that of the examples, and `size` the number of nodes.
    """

    answer: int
    loss: float
    size: int = 1
    feature: int = 0
    threshold: int = 0
    below: "Tree | None" = None
    above: "Tree | None" = None

    def answers(self, features: np.ndarray) -> np.ndarray:
        found = np.full(len(features), self.answer)
        if self.below is not None and self.above is not None:
            is_below = features[:, self.feature] <= self.threshold
            found[is_below] = self.below.answers(features[is_below])
            found[~is_below] = self.above.answers(features[~is_below])
        return found

    def in_order(self) -> list["Tree"]:
        """All nodes in preorder: each node, then its `below` branch, then its `above` branch."""
        if self.below is None or self.above is None:
            return [self]
        return [self, *self.below.in_order(), *self.above.in_order()]


def grown(examples: Examples, negligible: float, depth: int = 0) -> Tree:
    """Grow a tree until a node's loss is under `negligible`. Each node's `loss` is the one it would have as a leaf."""
    features, losses, answers = examples
    totals = losses.sum(axis=0)
    leaf = Tree(int(answers[totals.argmin()]), float(totals.min()))
    if leaf.loss - losses.min(axis=1).sum() <= negligible or depth == _DEEPEST:
        return leaf
    if (split := _best_split(features, losses, negligible)) is None:
        return leaf
    is_below = features[:, split[0]] <= split[1]
    below, above = (
        grown(Examples(features[rows], losses[rows], answers), negligible, depth + 1) for rows in (is_below, ~is_below)
    )
    return Tree(leaf.answer, leaf.loss, 1 + below.size + above.size, *split, below, above)


def _best_split(features: np.ndarray, losses: np.ndarray, negligible: float) -> tuple[int, int] | None:
    """The feature and threshold that lower the loss most. If none does, those that best part unlike examples."""
    totals = losses.sum(axis=0)
    stakes = losses.mean(axis=1)
    ranked = []
    for feature in np.flatnonzero(np.ptp(features, axis=0)).tolist():
        order = np.argsort(features[:, feature], kind="stable")
        values, starts = np.unique(features[order, feature], return_index=True)
        below = np.add.reduceat(losses[order], starts).cumsum(axis=0)[:-1]
        gains = totals.min() - below.min(axis=1) - (totals - below).min(axis=1)
        share = np.add.reduceat(stakes[order], starts).cumsum()[:-1] / stakes.sum()
        contrasts = np.square(below - np.outer(share, totals)).sum(axis=1) / np.maximum(share * (1 - share), 1e-12)
        gains[gains <= negligible] = 0
        best = np.lexsort((contrasts, gains))[-1]
        ranked.append((gains[best], contrasts[best], feature, int(values[best] + values[best + 1] - 1) // 2))
    return max(ranked)[2:] if ranked else None


def pruned(tree: Tree, node_cost: float) -> Tree:
    """The part of a `grown` tree with the least loss, if each node adds `node_cost` to it."""
    leaf = Tree(tree.answer, tree.loss)
    if tree.below is None or tree.above is None or tree.loss <= 2 * node_cost:
        return leaf
    below = pruned(tree.below, node_cost)
    above = pruned(tree.above, node_cost)
    kept = tree._replace(loss=below.loss + above.loss, size=1 + below.size + above.size, below=below, above=above)
    return kept if kept.loss + node_cost * kept.size < leaf.loss * (1 - 1e-9) + node_cost else leaf
