"""The trainable form of a neural term.

What each hidden unit sees is itself a linear law of the structure, so the term has the structure's
causality, its choice of measurements and its ties between intervals.

A unit's output is mostly linear in the signals, and only the small rest is of use. So the output
weights are whitened for that rest, and each change of them comes with the change of H that undoes
its linear part, as in variable projection (Golub and Pereyra, 1973).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gdsoc_jax.law.policy import Network, open_columns
from gdsoc_jax.quadratic.whitening import Basis, inverse_root, whiten
from gdsoc_jax.runtime.arrays import AnyArray
from gdsoc_jax.training.metric import Metric
from gdsoc_jax.training.survey import Survey

# The deviation of a new unit's input, and of its bias: tanh bends most near there.
_SPREAD = 0.7
# A unit's nonlinear part counts as having at least this variance, which bounds its weight. At 1e-4,
# training diverged on a sensor with heavy tails.
_RIDGE = 1e-3
# The most output weights that one round trains. Of a wider term, it takes some units at random.
_MOST_WEIGHTS = 1024


class Neural(NamedTuple):
    """Coordinates for changes of a `Network`, for one round."""

    columns: AnyArray
    """Those of H that the units see."""
    basis: Basis
    """For what one unit sees."""
    members: Float[AnyArray, "move group"]
    """Moves of one group share their output weights. One that the structure fixes is in none."""
    units: Float[AnyArray, "chosen hidden"]
    """The units whose output weights are trained."""
    root: Float[AnyArray, "weight weight"]
    """It whitens those weights."""
    cross: Float[AnyArray, "move chosen signal"]
    """The mean of each unit's output times the signals."""
    coupling: Float[AnyArray, "move move"]
    """The cost's curvature between the controlled variables and the commands."""
    stiffness: Float[AnyArray, "move move"]
    """And that in the commands."""

    @classmethod
    def of(cls, survey: Survey, metric: Metric, random: np.random.Generator) -> "Neural":
        law, signal = survey.law, survey.seen @ survey.lift
        assert law.network is not None
        signals, moves, basis = law.signals, len(law.H), _unit_basis(metric)
        shared = law.structure is not None and law.structure.base in ("constant", "scheduled")
        groups = np.arange(moves) % (len(signals.inputs) if shared else moves)
        members = 1.0 * (groups[:, None] == np.unique(groups[basis.space.rows]))
        chosen = random.permutation(law.hidden)[: max(_MOST_WEIGHTS // moves, 1)]
        inner = law.network.inner.reshape(moves, law.hidden, -1)[:, chosen]
        outputs = np.tanh(inner @ survey.seen.T)
        cross = outputs @ signal / len(signal)
        linear = np.stack([basis.expand(basis.pull(each)) for each in cross.swapaxes(0, 1)], 1)
        rest = (outputs - linear @ signal.T).reshape(-1, len(signal))
        on_commands = -law.H[:, signals.input_columns]
        coupling = metric.curvature @ on_commands
        stiffness = on_commands.T @ coupling
        gram = rest @ rest.T / len(signal) + _RIDGE * np.eye(len(rest))
        gram *= np.kron(stiffness, np.ones((len(chosen),) * 2))
        tie = np.kron(members, np.eye(len(chosen)))
        root, units = inverse_root(tie.T @ gram @ tie), np.eye(law.hidden)[chosen]
        return cls(open_columns(signals), basis, members, units, root, cross, coupling, stiffness)

    @property
    def sizes(self) -> tuple[int, int]:
        """Of the coordinates for the input weights, and for the output weights."""
        return self.units.shape[1] * len(self.basis.kept), len(self.root)

    def changed(self, network: Network, inner: Array, outer: Array) -> tuple[Network, AnyArray]:
        """The network at these coordinates, and the gradient in H that its linear part adds.

        `inner` of a mean square of one changes what a unit sees by about one.
        """
        moves, size = len(self.members), len(self.basis.kept)
        seen = jax.vmap(self.basis.expand, out_axes=1)(inner.reshape(-1, size))[:, :, self.columns]
        weights = self.members @ (self.root @ outer).reshape(-1, len(self.units))
        network = network._replace(
            inner=network.inner + np.sqrt(moves / size) * seen.reshape(network.inner.shape),
            outer=network.outer + (weights @ self.units).reshape(network.outer.shape),
        )
        return network, self.coupling @ jnp.einsum("mh,mhs->ms", weights, self.cross)


def with_neural_term(
    survey: Survey, metric: Metric, hidden: int, random: np.random.Generator
) -> Survey:
    """Its law keeps the term that it has, or gets one whose output is zero."""
    law, signals = survey.law, survey.law.signals
    measured = survey.seen[:, 1:].reshape(len(survey.seen), signals.intervals, -1)
    low, high = measured.min(0), measured.max(0)
    if law.network is None:
        inner = _new_units(survey, metric, hidden, random)
        network = Network(inner, np.zeros(inner.shape[:3]), low, high)
    else:
        network = law.network._replace(
            low=np.minimum(law.network.low, low), high=np.maximum(law.network.high, high)
        )
    return dataclasses.replace(survey, law=dataclasses.replace(law, network=network))


def _new_units(
    survey: Survey, metric: Metric, hidden: int, random: np.random.Generator
) -> np.ndarray:
    """Most directions of a long history are noise.

    So each unit starts as the best linear estimate of a random mix of the uncertain parameters,
    plus a random bias.
    """
    signals, signal = survey.law.signals, survey.seen @ survey.lift
    moves, count, basis = signals.shape[0], len(signal), _unit_basis(metric)
    flat = survey.batches.table.reshape(count, -1)
    causes = flat[:, np.ptp(flat, axis=0) > 0]
    causes = (causes - causes.mean(0)) / causes.std(0)
    units = []
    for _ in range(hidden):
        target = causes @ random.standard_normal(causes.shape[1])
        estimate = basis.pull(np.tile(target @ signal / count, (moves, 1)))
        if not estimate.any():
            estimate = random.standard_normal(basis.space.size)
        estimate *= _SPREAD * np.sqrt(moves) / np.linalg.norm(estimate)
        bias = basis.pull(np.tile(random.normal(0, _SPREAD) * signal.mean(0), (moves, 1)))
        units.append(basis.expand(estimate + bias)[:, open_columns(signals)])
    return np.stack(units, axis=1).reshape(signals.intervals, len(signals.inputs), hidden, -1)


def _unit_basis(metric: Metric) -> Basis:
    return whiten(metric.basis.space, np.eye(len(metric.curvature)), metric.moments)
