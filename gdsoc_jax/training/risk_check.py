"""The last step of a design at a risk: bound it on unseen batches, and say why it is not met."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from gdsoc_jax.closed_loop.loop import Loop
from gdsoc_jax.closed_loop.pool import Pool
from gdsoc_jax.closed_loop.statistics import fraction_interval
from gdsoc_jax.law.law import Law, RiskCheck
from gdsoc_jax.model.fingerprints import seen_before
from gdsoc_jax.optimum.search.nominal import Nominal
from gdsoc_jax.training.budget import Budget

# The bounds on a risk are one-sided, at 95 %.
_TAIL = 0.05
# Rows enough to expect this many broken limits are not what keeps a risk from being shown.
_ENOUGH = 50
# Two limits whose values have a correlation below this oppose each other.
_OPPOSED = -0.5
_ALL_SEEN = (
    "The starting law may have been made from every one of these scenarios, so none is left to "
    "check its risk on, and no risk is shown. Give rows that it has not seen, or draw them with "
    "`sample`."
)


def with_risk_check(
    law: Law, nominal: Nominal, unseen: Pool, risk: float, seed: int, candidates: int = 1
) -> tuple[Law, np.ndarray]:
    """The law with its record on these batches, and their costs.

    The bounds hold together for as many `candidates` as the check is to choose between.
    """
    count = Budget.of(nominal).for_risk(risk)
    costs, worst, infeasible_at_start = unseen.outcomes(
        Loop.of(nominal.model, law), nominal, count, seed
    )
    values = dict(zip(nominal.model.limits, np.moveaxis(worst, -1, 0), strict=True))
    shares = {name: float(np.mean(~(each <= 0))) for name, each in values.items()}
    intervals = {
        name: fraction_interval(~(each <= 0), _TAIL / candidates, nominal=not unseen.scenarios)
        for name, each in values.items()
    }
    bounds = {name: high for name, (_, high) in intervals.items()}
    started_within = {name: g[~infeasible_at_start.any(-1)] for name, g in values.items()}
    messages = list(_equalities(values, risk)) or list(_crowded(started_within, risk))
    if not unseen.endless and seen_before(law.seen, unseen.scenarios).all():
        bounds = dict.fromkeys(bounds, 1.0)
        messages.append(_ALL_SEEN)
    else:
        from_start = dict(zip(values, infeasible_at_start.mean((0, 1)), strict=True))
        messages += _unmet(shares, intervals, from_start, costs.shape, risk)
    if failed := int(np.isnan(costs).sum()):
        messages.append(
            f"{failed} of {costs.size:,} unseen batches went NaN, and count as breaking every "
            "limit."
        )
    check = RiskCheck(risk, costs.size, shares, bounds)
    return dataclasses.replace(law, risk=check, warnings=(*law.warnings, *messages)), costs


def _unmet(
    shares: Mapping[str, float],
    intervals: Mapping[str, tuple[float, float]],
    from_start: Mapping[str, float],
    shape: tuple[int, ...],
    risk: float,
) -> Iterator[str]:
    rows, batches = shape[0], int(np.prod(shape))
    for name, (low, high) in intervals.items():
        found = f"it was broken in {100 * shares[name]:.3g} % of {batches:,} unseen batches"
        if from_start[name] > risk:
            yield (
                f"The risk of {100 * risk:g} % cannot be met for limit {name!r} by any law or "
                f"recipe: {found}, and in {100 * from_start[name]:.3g} % by the initial state, "
                f"before any move. The risk that this law can meet is {100 * high:.3g} %. "
                "Change the initial state, loosen the limit or narrow the uncertainty."
            )
        elif low > risk or (high > risk and rows * risk >= _ENOUGH):
            yield (
                f"The risk of {100 * risk:g} % cannot be met for limit {name!r} by any law that "
                f"training found: {found}. The risk that this law can meet is {100 * high:.3g} %. "
                "Loosen the limit, narrow the uncertainty, use a richer structure or more "
                "scenarios, or accept that risk."
            )
        elif high > risk:
            yield (
                f"There are too few scenarios to show a risk of {100 * risk:g} % for limit "
                f"{name!r}: {found}, from {rows:,} scenarios. The risk that can be shown is "
                f"{100 * high:.3g} %. Give about {round(_ENOUGH / risk):,} scenarios, or draw them "
                "with `sample`, which lets more be drawn."
            )


def _equalities(values: Mapping[str, np.ndarray], risk: float) -> Iterator[str]:
    """Pairs of which one is a negative multiple of the other, so that one is always broken."""
    for (first, ours), (second, theirs) in itertools.combinations(values.items(), 2):
        pair = np.array([ours.ravel(), theirs.ravel()])
        pair = pair[:, np.isfinite(pair).all(0)]
        sizes = np.linalg.norm(pair, axis=1)
        if sizes.all() and np.linalg.norm((1 / sizes) @ pair) < 1e-6:
            yield (
                f"Limits {first!r} and {second!r} make an equality, and leave no room between "
                "them. An optimum can meet it, but with noise no law can: give it a band. Under "
                f"this law, {first!r} is within ±{np.quantile(np.abs(pair[0]), 1 - 2 * risk):.2g} "
                f"in {100 - 200 * risk:g} % of batches."
            )


def _crowded(values: Mapping[str, np.ndarray], risk: float) -> Iterator[str]:
    """Pairs that move against each other, where one lacks more margin than the other can spare.

    Margins are counted in each limit's own standard deviations, since their units may differ.
    """
    for (first, ours), (second, theirs) in itertools.combinations(values.items(), 2):
        pair = np.array([ours.ravel(), theirs.ravel()])
        pair = pair[:, np.isfinite(pair).all(0)]
        if not pair.size or not np.ptp(pair, axis=1).all():
            continue
        lacking = np.quantile(pair, 1 - risk, axis=1) / pair.std(1)
        if lacking.sum() > 0 and np.corrcoef(pair)[0, 1] < _OPPOSED:
            yield (
                f"Limits {first!r} and {second!r} leave no room between them at a risk of "
                f"{100 * risk:g} %: batches vary by more than the band, so backing off from one "
                "breaks the other. Widen the band, or reduce the noise or the uncertainty."
            )
