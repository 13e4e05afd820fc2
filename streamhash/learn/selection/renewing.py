"""What is chosen anew when a model goes on learning: its trees' share, and any threshold."""

from dataclasses import replace

import numpy as np

from streamhash.learn.data.rows import LabelledSample
from streamhash.learn.data.splits import FOLDS, Split
from streamhash.learn.fitting import Recipe, fit, stored_rows, trees_for
from streamhash.learn.held_out import HeldOut
from streamhash.learn.model.scoring import expansion_of, model_scores
from streamhash.learn.selection.search import LEAST_ROWS, sample_of

_LEAST_ROWS = 500


def renewed(recipe: Recipe, sample: LabelledSample) -> Recipe:
    """Let the model go on with most of the new rows, and judge it on the others.

    The trees stay as they are, so where things have changed they deserve less of a say.
    """
    target = recipe.settings.target
    needs_rows = target and target.name != "threshold"
    if not (needs_rows or (recipe.trees and len(sample.view) >= _LEAST_ROWS)):
        return recipe
    settings = replace(recipe.settings, progress=False, target=None)
    view, labels = sample_of(sample.view, sample.labels, settings)
    if len(view) < LEAST_ROWS:
        return recipe
    # A day is too short to be held out by time.
    is_held_out = Split(labels).folds(FOLDS, settings.seed) == 0
    learned, held = np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)
    rows = stored_rows(view.subset(learned), labels.take(learned), settings)
    linear = fit(replace(recipe, settings=settings, trees=None), rows)
    held_out = HeldOut(labels.take(held), settings)
    resident = view.subset(held).in_memory()
    scores = model_scores(linear, expansion_of(linear), resident.addresses, view.hasher.b)
    if not recipe.trees:
        return replace(recipe, held_out=(held_out, scores))
    trees = trees_for(labels, recipe.trees, recipe.classes)
    own = np.where(trees.shares > 0, trees.scores(resident.addresses, view.hasher.b), scores)
    scores, own = ((each - labels.centre) / labels.spread for each in (scores, own))
    share, result = held_out.best_blend(scores, own, trees.share)
    return replace(recipe, trees=recipe.trees.with_share(share), held_out=(held_out, result.scores))
