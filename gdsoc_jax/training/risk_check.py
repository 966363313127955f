"""The last step of a design at a risk: bound it on unseen batches, and say why it is not met."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gdsoc_jax.closed_loop.loop import Loop
from gdsoc_jax.closed_loop.pool import Outcomes, Pool
from gdsoc_jax.closed_loop.statistics import fraction_interval
from gdsoc_jax.law.law import Law, RiskCheck
from gdsoc_jax.model.fingerprints import seen_before
from gdsoc_jax.optimum.search.nominal import Nominal
from gdsoc_jax.runtime.records import joined
from gdsoc_jax.training.budget import Budget

# The bounds on a risk are one-sided, at 95 %.
_TAIL = 0.05
# A check that is in doubt takes this many times its batches more, if they can be drawn. That second
# look spends this fraction of the tail, and the first the rest, so by Bonferroni both hold.
_MORE, _SECOND = 3, 0.2
# Rows enough to expect this many broken limits are not what keeps a risk from being shown.
_ENOUGH = 50
# Two limits whose values have a correlation below this oppose each other.
_OPPOSED = -0.5
# The check with noise at the bounds gets this fraction of the batches, as it is only for a warning.
_AT_BOUNDS = 0.25
_ALL_SEEN = (
    "The starting law may have been made from every one of these scenarios, so none is left to "
    "check its risk on, and no risk is shown. Give rows that it has not seen, or draw them with "
    "`sample`."
)


def with_risk_check(
    law: Law, nominal: Nominal, unseen: Pool, risk: float, seed: int, candidates: int = 1
) -> tuple[Law, np.ndarray]:
    """The law with its record on these batches, and the costs of the first look.

    The bounds hold together for as many `candidates` as the check is to choose between.
    """
    names, loop = nominal.model.limits, Loop.of(nominal.model, law)
    count, tail = Budget.of(nominal).for_risk(risk), _TAIL / candidates
    first = found = unseen.outcomes(loop, nominal, count, seed)
    shares, lows, bounds = _look(unseen, first, tail * (1 - _SECOND * unseen.endless))
    if unseen.endless and shares.max() < risk < bounds.max():
        others = dataclasses.replace(unseen, purpose=f"{unseen.purpose}, again")
        found = joined(first, others.outcomes(loop, nominal, _MORE * count, seed))
        shares, lows, bounds = _look(unseen, found, tail * _SECOND)
    costs, worst, at_start = found
    messages = list(_equalities(names, worst, risk))
    messages = messages or list(_crowded(names, worst[~at_start.any(-1)], risk))
    if not unseen.endless and seen_before(law.seen, unseen.scenarios).all():
        bounds[:] = 1
        messages.append(_ALL_SEEN)
    else:
        limits = zip(names, shares, lows, bounds, at_start.mean((0, 1)), strict=True)
        messages += _unmet(limits, costs.shape, risk)
    if bounds.max() <= risk:
        messages += _needs_exact_bounds(
            loop, nominal, unseen, round(_AT_BOUNDS * count), risk, seed
        )
    if failed := int(np.isnan(costs).sum()):
        messages.append(
            f"{failed} of {costs.size:,} unseen batches went NaN, and count as breaking every "
            "limit."
        )
    by_name = (dict(zip(names, each.tolist(), strict=True)) for each in (shares, bounds))
    check = RiskCheck(risk, costs.size, *by_name)
    return dataclasses.replace(law, risk=check, warnings=(*law.warnings, *messages)), first.cost


def _look(unseen: Pool, found: Outcomes, tail: float) -> np.ndarray:
    """The fraction that broke each limit, and its lower and upper bounds."""
    broken, alike = np.moveaxis(~(found.worst <= 0), -1, 0), not unseen.scenarios
    return np.array([(g.mean(), *fraction_interval(g, tail, nominal=alike)) for g in broken]).T


def _needs_exact_bounds(
    loop: Loop, nominal: Nominal, unseen: Pool, count: int, risk: float, seed: int
) -> Iterator[str]:
    """A command past a bound keeps input noise off the model, but perhaps not off the plant."""
    signals = nominal.model.signals
    if signals.steady or not unseen.process.deviations[len(signals.measurements) :].any():
        return
    noisy = dataclasses.replace(loop, actuators=loop.actuators.noisy_at_bounds())
    shares, lows, _ = _look(unseen, unseen.outcomes(noisy, nominal, count, seed), _TAIL)
    limits = zip(nominal.model.limits, shares, lows, strict=True)
    if broken := [f"{name!r} in {100 * share:.2g} %" for name, share, low in limits if low > risk]:
        yield (
            "The risk holds only if an input that is sent to its bound is exactly on it, as a shut "
            f"valve is. If its noise acts there too, the law breaks {' and '.join(broken)} of "
            "batches. For such an actuator, add its error in the model, as a parameter that is "
            "drawn `per_interval`, in place of its `noise`."
        )


def _unmet(
    limits: Iterable[tuple[str, float, float, float, float]], shape: tuple[int, ...], risk: float
) -> Iterator[str]:
    rows, batches = shape[0], int(np.prod(shape))
    for name, share, low, high, at_start in limits:
        found = f"it was broken in {100 * share:.3g} % of {batches:,} unseen batches"
        if at_start > risk:
            yield (
                f"The risk of {100 * risk:g} % cannot be met for limit {name!r} by any law or "
                f"recipe: {found}, and in {100 * at_start:.3g} % by the initial state, "
                f"before any move. The risk that this law can meet is {100 * high:.3g} %. "
                "Change the initial state, loosen the limit or narrow the uncertainty."
            )
        elif low > risk:
            yield (
                f"The risk of {100 * risk:g} % cannot be met for limit {name!r} by any law that "
                f"training found: {found}. The risk that this law can meet is {100 * high:.3g} %. "
                "Loosen the limit, narrow the uncertainty, use a richer structure or more "
                "scenarios, or accept that risk."
            )
        elif high > risk and rows * risk >= _ENOUGH:
            yield (
                f"The risk of {100 * risk:g} % is not shown for limit {name!r}: {found}, which is "
                f"too near to tell. The risk that can be shown is {100 * high:.3g} %. A narrow "
                "miss can be chance: try another `seed`, or accept that risk."
            )
        elif high > risk:
            yield (
                f"There are too few scenarios to show a risk of {100 * risk:g} % for limit "
                f"{name!r}: {found}, from {rows:,} scenarios. The risk that can be shown is "
                f"{100 * high:.3g} %. Give about {round(_ENOUGH / risk):,} scenarios, or draw them "
                "with `sample`, which lets more be drawn."
            )


def _pairs(names: Sequence[str], worst: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
    """Every two limits, and their values (2, batch) where both are finite."""
    for first, second in itertools.combinations(range(len(names)), 2):
        pair = worst[..., [first, second]].reshape(-1, 2)
        yield names[first], names[second], pair[np.isfinite(pair).all(1)].T


def _equalities(names: Sequence[str], worst: np.ndarray, risk: float) -> Iterator[str]:
    """Pairs of which one is a negative multiple of the other, so that one is always broken."""
    for first, second, pair in _pairs(names, worst):
        sizes = np.linalg.norm(pair, axis=1)
        if sizes.all() and np.linalg.norm((1 / sizes) @ pair) < 1e-6:
            yield (
                f"Limits {first!r} and {second!r} make an equality, and leave no room between "
                "them. An optimum can meet it, but with noise no law can: give it a band. Under "
                f"this law, {first!r} is within ±{np.quantile(np.abs(pair[0]), 1 - 2 * risk):.2g} "
                f"in {100 - 200 * risk:g} % of batches."
            )


def _crowded(names: Sequence[str], worst: np.ndarray, risk: float) -> Iterator[str]:
    """Pairs that move against each other, where one lacks more margin than the other can spare.

    Margins are counted in each limit's own standard deviations, since their units may differ.
    """
    for first, second, pair in _pairs(names, worst):
        if not pair.size or not np.ptp(pair, axis=1).all():
            continue
        lacking = np.quantile(pair, 1 - risk, axis=1) / pair.std(1)
        if lacking.sum() > 0 and np.corrcoef(pair)[0, 1] < _OPPOSED:
            yield (
                f"Limits {first!r} and {second!r} leave no room between them at a risk of "
                f"{100 * risk:g} %: batches vary by more than the band, so backing off from one "
                "breaks the other. Widen the band, or reduce the noise or the uncertainty."
            )
