"""Values with their first and second derivatives, for a chunk of scenarios at once.

A jet is an array (output, term, scenario). Term 0 is the value. Then come the first derivatives
in each of `size` directions and, at order 2, the second derivatives for each pair i ≤ j.
Scenarios are last so that they fill the vector lanes.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gdsoc_jax.runtime.arrays import Scalars
from gdsoc_jax.simulation.lanes import Lanes

Jet = Float[Array, "output term scenario"]
Apart = list[tuple[Array, ...]]
"""A jet with an array of its own for each output and order."""
Function = Callable[[Scalars, Scalars], Scalars]


@dataclasses.dataclass(frozen=True)
class Jets:
    order: int
    size: int

    @property
    def terms(self) -> int:
        return (1, 1 + self.size, 1 + self.size + self.size * (self.size + 1) // 2)[self.order]

    def seed(self, z: Lanes) -> Jet:
        """The jet of the independent variables themselves."""
        unit = np.eye(self.size, self.terms - 1)[:, :, None]
        return jnp.concatenate(
            [z[:, None], jnp.broadcast_to(unit, (*unit.shape[:2], z.shape[1]))], 1
        )

    def push(self, function: Function, z: Sequence[Array], p: Lanes) -> Jet:
        """The jet of `function(z, p)`, which is written for one scenario, from the jets of z."""
        rows = self.push_apart(function, self.apart(z), p)
        return self.together(rows) if rows else jnp.zeros((0, self.terms, p.shape[1]))

    def apart(self, jet: Jet | Sequence[Array]) -> Apart:
        cuts = [1, 1 + self.size][: self.order]
        return [tuple(jnp.split(row, cuts)) for row in jet]

    def together(self, rows: Apart) -> Jet:
        return jnp.stack([jnp.concatenate(row) for row in rows])

    def push_apart(self, function: Function, z: Apart, p: Lanes) -> Apart:
        """`push` on separate arrays. XLA does not vectorise arithmetic that ends up stacked."""

        def value(*point: Array) -> list[Array]:
            return list(jax.vmap(function, axis_size=p.shape[1])(point, tuple(p)))

        def slope(point: tuple[Array, ...], direction: tuple[Array, ...]) -> list[Array]:
            return jax.jvp(value, point, direction)[1]

        point = tuple(row[0][0] for row in z)
        parts = [[output[None] for output in value(*point)]]
        if not parts[0]:
            return []
        if self.order >= 1:
            first = tuple(row[1] for row in z)
            parts.append(jax.vmap(lambda direction: slope(point, direction))(first))
        if self.order == 2:
            left, right = (
                tuple(row[index] for row in first) for index in np.triu_indices(self.size)
            )
            second = tuple(row[2] for row in z)
            parts.append(
                jax.vmap(lambda a, b, c: jax.jvp(slope, (point, a), (b, c))[1])(left, right, second)
            )
        return list(zip(*parts, strict=True))

    def jacobian(self, jet: Jet) -> Float[Array, "output direction scenario"]:
        return jet[..., 1 : 1 + self.size, :]

    def hessian(
        self, terms: Float[Array, "term scenario"]
    ) -> Float[Array, "direction direction scenario"]:
        return terms[1 + self.size + symmetric_index(self.size)]


def symmetric_index(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix stands in its packed upper triangle."""
    index = np.zeros((size, size), dtype=np.int32)
    rows, columns = np.triu_indices(size)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return index
