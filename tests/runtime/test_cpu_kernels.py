"""How kernels are compiled and cut up for a CPU. None of it may change a value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_compile_options

from gdsoc_jax.runtime import kernels
from gdsoc_jax.runtime.tiles import map_tiles


def halved(times, x):
    return jax.lax.fori_loop(0, times, lambda _, x: x / 2 + 1, x)


def test_a_kernels_loop_is_one_function_and_other_code_is_compiled_as_before():
    x = np.arange(5000.0)
    ours = kernels.compiled(halved, 3, (x,))
    np.testing.assert_array_equal(ours(x), x / 8 + 1.75)
    # If this fails, a release of JAX has moved the setting: results hold, but plants run slower.
    assert "xla_cpu_small_call" in ours.as_text()
    assert b"small_while_loop" not in get_compile_options(1, 1).SerializeAsString()


def sums(tile, offset, rows):
    assert rows["x"].shape == (tile, 3)
    return rows["x"].sum(1) + offset, rows["x"] > rows["edge"][:, None], jnp.zeros((tile, 0))


@pytest.mark.parametrize("count", [1, 3, 4, 5, 15, 16, 17, 31, 32, 33, 100])
def test_tiles_give_every_row_its_own_result(count):
    x, edge = np.arange(3.0 * count).reshape(count, 3), 3.0 * np.arange(count) + 0.5
    for tile in (2, 4, 16):
        total, above, nothing = map_tiles(sums, tile, 0.5, {"x": x, "edge": edge}, 16, tile)
        np.testing.assert_array_equal(total, 9 * np.arange(count) + 3.5)
        np.testing.assert_array_equal(above, [[False, True, True]] * count)
        assert nothing.shape == (count, 0)
