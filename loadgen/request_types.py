"""Request types: the sets of backends that requests use, and how often each set occurs.

A scenario gives only averages: the chance that a request uses a backend, and the fan-out of the requests that do. We
draw a varied pool of sets, then weight them as evenly as those averages allow (maximum entropy).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen.scenario import Backend

# The types are part of the scenario, so they do not change with a run's seed.
_POOL_SEED = 2018
_DRAWS_PER_TYPE = 8
# With fewer types than this, no weights give every backend its share.
_TYPES_PER_BACKEND, _MAX_ADDED_TYPES = 10, 4000
# Fan-outs can take unusual sets to meet. If the first draw lacks them, the types are chosen from a large pool.
_GOOD_ENOUGH, _LARGE_POOL = 0.005, 5000
_NEWTON_STEPS = 40
# Lets the fit settle near averages that contradict each other.
_SLACK = 1e-4


class RequestTypes(NamedTuple):
    # One row for each type and one column for each backend.
    uses: NDArray[np.bool_]
    shares: NDArray[np.float64]


def fit_request_types(backends: Sequence[Backend], most: int) -> RequestTypes:
    chances = np.array([backend.requests for backend in backends])
    # Every request uses some backend, so chances that add up to less than 1 can only be proportions.
    chances /= min(chances.sum(), 1.0)
    most = max(most, min(_TYPES_PER_BACKEND * len(backends), _MAX_ADDED_TYPES))
    correlated = any(backend.fan_out for backend in backends)
    uses, prior = _draw_pool(chances, most, correlated)
    plain, error = _fit(backends, chances, uses, prior)
    if not correlated or error <= _GOOD_ENOUGH:
        return plain
    uses, prior = _draw_pool(chances, max(most, _LARGE_POOL), correlated)
    shares = _fit(backends, chances, uses, prior)[0].shares
    # A type counts by the largest part that it has of any backend's requests, so that rare backends keep theirs.
    kept = np.argsort(-shares * (uses / chances).max(axis=1), kind="stable")[:most]
    chosen, chosen_error = _fit(backends, chances, uses[kept], prior[kept])
    return chosen if chosen_error < error else plain


def _fit(
    backends: Sequence[Backend], chances: NDArray[np.float64], uses: NDArray[np.bool_], prior: NDArray[np.float64]
) -> tuple[RequestTypes, float]:
    """The weighted types, and how far they are from the average that they miss most."""
    errors = _errors(backends, chances, uses)
    shares = _balance(errors, prior)
    return RequestTypes(uses, shares), float(np.abs(shares @ errors).max())


def _errors(backends: Sequence[Backend], chances: NDArray[np.float64], uses: NDArray[np.bool_]) -> NDArray[np.float64]:
    """A column for each average, which has a weighted mean of zero when that average is met."""
    fan_outs = uses.sum(axis=1)
    errors = [(uses[:, column] - chance) / np.sqrt(chance) for column, chance in enumerate(chances)]
    errors += [
        uses[:, column] * (fan_outs / backend.fan_out - 1) / np.sqrt(chances[column])
        for column, backend in enumerate(backends)
        if backend.fan_out
    ]
    return np.column_stack(errors)


def _draw_pool(
    chances: NDArray[np.float64], most: int, correlated: bool
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Distinct sets of backends, and how often each was drawn."""
    rng = np.random.default_rng(_POOL_SEED)
    draws = most * _DRAWS_PER_TYPE
    # Wide requests raise the odds of all their backends together.
    width = np.exp(rng.normal(0.5, 1.5, (draws, 1))) if correlated else 1.0
    drawn = rng.random((draws, len(chances))) * (chances * width + 1 - chances) < chances * width
    pool: dict[bytes, int] = {}
    for row in drawn[drawn.any(axis=1)]:
        if len(pool) < most or row.tobytes() in pool:
            pool[row.tobytes()] = pool.get(row.tobytes(), 0) + 1
    uses = np.frombuffer(b"".join(pool), np.bool_).reshape(-1, len(chances)).copy()
    # A backend too rare to have been drawn joins a copy of some type.
    absent = np.flatnonzero(~uses.any(axis=0))
    extra = drawn[rng.integers(draws, size=len(absent))]
    extra[np.arange(len(absent)), absent] = True
    return np.vstack([uses, extra]), np.array([*pool.values(), *[1] * len(absent)], np.float64)


def _balance(errors: NDArray[np.float64], prior: NDArray[np.float64]) -> NDArray[np.float64]:
    """The weights nearest to `prior` under which each column has a mean of zero, by Newton's method on the dual."""
    tilt = np.zeros(errors.shape[1])
    for _ in range(_NEWTON_STEPS):
        scores = errors @ tilt
        weights: NDArray[np.float64] = prior * np.exp(scores - scores.max())
        weights /= weights.sum()
        means = weights @ errors
        curvature = (errors.T * weights) @ errors - np.outer(means, means) + _SLACK * np.eye(len(tilt))
        step = np.linalg.solve(curvature, means + _SLACK * tilt)
        change = np.abs(errors @ step).max()
        if change < 1e-6:
            break
        tilt -= step / max(1.0, change / 2)
    return weights
