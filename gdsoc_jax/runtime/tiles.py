"""On a CPU, work through each chunk a few scenarios at a time.

A call has a cost of its own, which wants a wide chunk. But only a narrow tile stays in the fastest
cache, and on an adaptive mesh it waits less for its slowest scenario. Tiles that hold only padding
are skipped, so a few stragglers cost little.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsoc_jax.runtime.chunks import Kernel, in_order, map_rows, workers


def map_tiles(function: Kernel, static: Any, shared: Any, rows: Any, width: int, tile: int) -> Any:
    """`map_rows`, with `function` given `tile` rows at a time. That must divide the `width`."""
    if tile == width:
        return map_rows(function, static, shared, rows, width)
    count = len(jax.tree.leaves(rows)[0])
    numbered = (np.arange(count), rows)

    def from_row(start: int) -> Any:
        part = jax.tree.map(lambda a: a[start : start + share], numbered)
        return map_rows(_tiled(function, tile), static, shared, part, width)

    # Too few rows to give each core a chunk are shared out all the same.
    ways = workers() if count < workers() * width else 1
    share = tile * math.ceil(count / (ways * tile))
    parts = list(in_order(from_row, range(0, count, share)))
    return jax.tree.map(lambda *each: np.concatenate(each), *parts) if parts[1:] else parts[0]


@functools.cache
def _tiled(function: Kernel, tile: int) -> Kernel:
    @functools.wraps(function)
    def kernel(static: Any, shared: Any, numbered: tuple[jax.Array, Any]) -> Any:
        # Padding repeats the last row, and so its number.
        numbers, rows = numbered
        needed = (numbers[-1] - numbers[0]) // tile + 1
        tiles = jax.tree.map(lambda a: a.reshape(len(a) // tile, tile, *a.shape[1:]), rows)

        # Under `jit`, it is traced once for both the shapes and the loop.
        @jax.jit
        def of_tile(index: jax.Array) -> Any:
            return function(static, shared, jax.tree.map(lambda a: a[index], tiles))

        def step(index: jax.Array, results: Any) -> Any:
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return jax.tree.map(put, results, of_tile(index))

        blank = jax.tree.map(
            lambda a: jnp.zeros((len(numbers) // tile, *a.shape), a.dtype),
            of_tile.eval_shape(needed),
        )
        results = jax.lax.fori_loop(0 * needed, needed, step, blank)
        return jax.tree.map(lambda a: a.reshape(len(numbers), *a.shape[2:]), results)

    # Compiled code is found by this name.
    kernel.__qualname__ += f" in tiles of {tile}"
    return kernel
