"""Laws that break each limit in at most a stated share of batches."""

import dataclasses
import numbers
from collections.abc import Sequence

import numpy as np

from gdsoc_jax.closed_loop.budget import Budget
from gdsoc_jax.closed_loop.calibration import calibrate
from gdsoc_jax.closed_loop.chance import Chance
from gdsoc_jax.closed_loop.draft import Draft
from gdsoc_jax.closed_loop.metric import Survey
from gdsoc_jax.closed_loop.pool import Pool, stream
from gdsoc_jax.closed_loop.risk_check import with_risk_check
from gdsoc_jax.closed_loop.simulate import Batches, broken_from_start
from gdsoc_jax.closed_loop.subset import optima_in
from gdsoc_jax.closed_loop.training import Trainer
from gdsoc_jax.errors import GdsocError
from gdsoc_jax.laws.gdsoc import Settings
from gdsoc_jax.laws.law import Law
from gdsoc_jax.laws.quadratic_design import quadratic_design
from gdsoc_jax.laws.samples import samples_of
from gdsoc_jax.laws.space import Space, space_of
from gdsoc_jax.laws.structure import Structure
from gdsoc_jax.model.fingerprints import also_seen
from gdsoc_jax.optimum.nominal import Nominal
from gdsoc_jax.optimum.optima import Optima

DEFAULT_RISK = 0.01
HELD_OUT = 0.4
# A quadratic design that only starts the training gains nothing from more steps than these.
_STEPS_TO_START = 60


def checked_risk(nominal: Nominal, risk: float | None) -> float:
    if not nominal.model.limits:
        raise GdsocError(
            "`risk` is the share of batches that may break a limit, and this process has none. "
            "Give it `terminal_constraints` or `path_constraints`, or leave `risk` out."
        )
    if risk is not None and not (isinstance(risk, numbers.Real) and 0 < risk <= 0.5):
        raise GdsocError(
            f"`risk` must be a share above 0 and at most 0.5, such as 0.01 for 1 %, not {risk!r}."
        )
    return DEFAULT_RISK if risk is None else float(risk)


def design_at_risk(
    optima: Optima,
    risk: float | None,
    structure: Structure,
    method: str,
    measurements: Sequence[str],
    settings: Settings,
    train: bool,
) -> Law:
    """The method's own design with the limits as stiff springs, then training on the closed loop.

    For "gdsoc" all of H is trained. The other methods keep their gains and back off their
    setpoints. The rows that are kept for the check feed none of this.
    """
    nominal, process = optima._nominal, optima.process
    risk, random = checked_risk(nominal, risk), stream(settings.seed, "start")
    pool = Pool.widest(process, optima.scenarios)
    rows, kept = pool.split_rows(HELD_OUT, settings.seed)
    optima, training, unseen = optima_in(optima, rows), pool.take(rows), pool.take(kept)
    recipe = quadratic_design(optima, samples_of(optima), structure, "open_loop", (), settings)
    batches = training.draw(Budget.of(nominal).batch(2048), random)
    draft = Draft.coarsest(nominal).confirmed(recipe, batches)
    chance = Chance.of(nominal, np.full(len(nominal.model.limits), risk))
    survey = Survey.of(draft, recipe, batches)
    chance.follow(draft, survey.run, reprice=False)
    stiffness = chance.springs(draft, survey)
    first = structure
    if only_a_start := train and method == "gdsoc":
        settings = dataclasses.replace(settings, max_steps=min(settings.max_steps, _STEPS_TO_START))
        # With gains on the past, the quadratic design overfits the springs, and starts worse.
        if structure.plain and structure.base == "history":
            first = Structure("varying")
    law = quadratic_design(
        optima,
        samples_of(optima, stiffness),
        first,
        method,
        measurements,
        settings,
        against_open_loop=False,
        only_a_start=only_a_start,
    )
    if only_a_start:
        law = dataclasses.replace(law, structure=structure)
    assert law.structure is not None
    space = space_of(process.signals, law.structure, law.measurements)
    if method != "gdsoc":
        space = space.setpoints_about(law.H)
    if train:
        hopeless = _hopeless(optima, draft, recipe)
        law = train_at_risk(law, nominal, space, training, unseen, risk, 0, settings.seed, hopeless)
    return with_risk_check(law, nominal, unseen, risk, settings.seed)[0]


def _hopeless(optima: Optima, draft: Draft, recipe: Law) -> np.ndarray:
    """By limit, the share of scenarios that no inputs keep within it, if they start within all."""
    broken = optima._read("broken")
    if not len(rows := np.flatnonzero(broken.any(1))):
        return broken.mean(0)
    table, signals = optima.scenarios.take(rows).table(optima.process), recipe.signals
    silent = np.zeros((len(rows), signals.intervals, len(signals.names)))
    doomed = broken_from_start(draft.model, draft.run(recipe, Batches(table, silent)).limits)
    return broken[rows[~doomed.any(1)]].sum(0) / len(broken)


def train_at_risk(
    law: Law,
    nominal: Nominal,
    space: Space,
    training: Pool,
    unseen: Pool,
    risk: float,
    hidden: int,
    seed: int,
    hopeless: np.ndarray | float = 0.0,
) -> Law:
    """Train, and set the back-off on a large sample. Of `unseen`, only the size is used.

    A limit whose aim is out of reach is given wider ones until it meets one; `hopeless` is the
    share of scenarios known to be infeasible for each.
    """
    budget = Budget.of(nominal)
    count = budget.for_risk(risk)
    # Aim below the risk by the sampling error of setting and checking it, so that it can be shown.
    margin = 5 / np.sqrt(unseen.shape(count)[0] if unseen.scenarios else count)
    aim = max(((np.sqrt(margin**2 + 4 * risk) - margin) / 2) ** 2, risk / 3)
    hopeless = np.broadcast_to(hopeless, len(nominal.model.limits))
    aims, attempts = np.minimum(aim + hopeless * (hopeless > risk), 0.5), []
    while True:
        trainer = Trainer(
            law,
            nominal,
            space,
            training,
            stream(seed, "training"),
            Chance.of(nominal, aims),
            hidden,
        )
        reached = aims
        if space.size:
            list(trainer.rounds())
            reached = calibrate(trainer, count, seed + 1)
        attempts.append((float(reached.sum()), trainer))
        missed = (reached > np.maximum(1.3 * aims, risk)) & (aims < 0.5)
        if not missed.any() or len(attempts) >= budget.attempts:
            break
        # A dear plant has only one more attempt, so that aims at what this one reached.
        wider = np.maximum(2.5 * aims, reached * (budget.share < 1))
        aims = np.where(missed, np.minimum(wider, 0.5), aims)
    trainer = min(attempts, key=lambda attempt: attempt[0])[1]
    trainer.law.H.flags.writeable = False
    seen = law.seen if training.endless else also_seen(law.seen, training.scenarios)
    return dataclasses.replace(
        trainer.law, predicted=None, trained=True, history=tuple(trainer.costs), seen=seen
    )
