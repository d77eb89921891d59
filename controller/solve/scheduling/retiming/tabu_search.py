"""Chooses which single changes to make together."""

import numpy as np

from controller.solve.scheduling import tuning
from controller.solve.scheduling.retiming.changes import Changes
from controller.solve.scheduling.retiming.responses import Responses


def best_combination(
    changes: Changes, model: Responses, most: int, patience: int, random: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Tabu search with strategic oscillation (Glover and Laguna, 1997), on a 0-1 program with soft rows.

    Each iteration makes or undoes the one change that gains most. A broken row's weight grows and a kept one's fades,
    so the search crosses the edge of the feasible region to and fro. Returns the changes of the best point passed,
    of which there are at `most` so many, and the iterations made. It stops `patience` iterations after that point.
    """
    iterations = tuning.TABU_ITERATIONS
    cost, effect, slack = model.cost.copy(), model.effect.copy(), model.slack.astype(np.float32)
    is_made, blockers, frozen_until = np.zeros(len(cost), dtype=bool), *np.zeros((2, len(cost)), dtype=int)
    size = np.abs(effect)
    # At first, a row is worth about what the changes that move it cost.
    usual = np.minimum(np.abs(cost), np.median(np.abs(cost)) * 10) @ size / ((size * size).sum(axis=0) + 1e-12)
    least = np.minimum(tuning.LEAST_ROW_WEIGHT * usual + 1e-9, model.weight)
    weight = np.clip(usual, least, model.weight)
    spent, best, best_merit = 0.0, is_made.copy(), float(np.maximum(-slack, 0) @ model.weight)
    count = best_at = 0
    conflicts: dict[int, np.ndarray] = {}
    after, tenures = np.empty_like(effect), random.integers(*tuning.TABU_TENURE, iterations).tolist()
    for iteration in range(iterations):
        if iteration > best_at + patience:
            break
        np.minimum(np.add(effect, slack, out=after), 0, out=after)
        score = cost - after @ weight.astype(np.float32)
        score[(blockers > is_made) | (frozen_until > iteration)] = np.inf
        if count >= most:
            score[~is_made] = np.inf
        change = int(score.argmin())
        if score[change] == np.inf:
            continue
        if change not in conflicts:
            conflicts[change] = changes.conflicts(change)
        spent, slack = spent + cost[change], slack + effect[change]
        count += -1 if is_made[change] else 1
        blockers += conflicts[change] * (-1 if is_made[change] else 1)
        is_made[change], cost[change], effect[change] = not is_made[change], -cost[change], -effect[change]
        frozen_until[change] = iteration + tenures[iteration]
        short = np.maximum(-slack, 0)
        if (merit := spent + short @ model.weight) < best_merit - 1e-9:
            best, best_merit, best_at = is_made.copy(), merit, iteration
        weight *= np.where(short > 1e-6, tuning.ROW_WEIGHT_GROWTH, tuning.ROW_WEIGHT_FADE)
        np.minimum(np.maximum(weight, least, out=weight), model.weight, out=weight)
    return np.flatnonzero(best), iteration
