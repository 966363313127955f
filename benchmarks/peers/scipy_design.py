"""The design step in NumPy and SciPy."""

import time
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.optimize import OptimizeResult, minimize

from .structures import Structure

# Scenarios whose intermediate matrices fit in the cache together.
_CHUNK = 128


class Design(NamedTuple):
    """A law, its mean predicted loss, and the work that L-BFGS-B did."""

    H: np.ndarray  # (m, w)
    loss: float
    iterations: int
    evaluations: int


class PredictedLoss:
    """The mean over scenarios of ½ tr(K C), and its gradient by H.

    With V = (H G)⁻¹ and c = H ξ, K = Vᵀ J V and C = c cᵀ + H W² Hᵀ.
    The gradient is the mean of K (c ξᵀ + H W² − C Vᵀ Gᵀ).
    """

    def __init__(
        self, xi: np.ndarray, hessian: np.ndarray, gain: np.ndarray, noise: np.ndarray
    ) -> None:
        self._n, self._variance = len(xi), noise**2
        chunks = [slice(first, first + _CHUNK) for first in range(0, len(xi), _CHUNK)]
        # With the gains side by side, each product with all of them is a single BLAS call.
        self._chunks = [(xi[rows], hessian[rows], np.hstack(gain[rows])) for rows in chunks]

    def __call__(self, H: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and its gradient, for a causal H with −I on the current input."""
        m, noisy = len(H), H * self._variance
        noise_covariance = noisy @ H.T
        loss, gradient = 0.0, np.zeros_like(H)
        for xi, hessian, gains in self._chunks:
            # NumPy and SciPy each bring a BLAS, and their thread pools fight for the cores. The
            # products large enough to start threads go to SciPy's, which L-BFGS-B uses too.
            V = _invert_loop(dgemm(1.0, gains.T, H.T).T.reshape(m, -1, m))
            Vt = np.ascontiguousarray(V.transpose(0, 2, 1))
            K = Vt @ (hessian @ V)
            c = xi @ H.T
            C = c[:, :, None] * c[:, None, :] + noise_covariance
            by_loop = (K @ C @ Vt).transpose(1, 0, 2).reshape(m, -1)
            loss += np.einsum("nij,nij->", K, C) / 2
            gradient += np.einsum("nij,nj->in", K, c) @ xi + K.sum(axis=0) @ noisy
            gradient -= dgemm(1.0, gains.T, by_loop.T, trans_a=True).T
        return float(loss) / self._n, gradient / self._n


def _invert_loop(loop: np.ndarray) -> np.ndarray:
    """Invert lower triangular matrices with −1 on the diagonal, from (m, N, m) to (N, m, m).

    Forward substitution on all scenarios at once is faster than one LAPACK call for each.
    """
    m, n, _ = loop.shape
    inverse = np.tile(-np.eye(m), (n, 1, 1))
    for i in range(1, m):
        np.matmul(loop[i, :, None, :i], inverse[:, :i, :i], out=inverse[:, i : i + 1, :i])
    return inverse


def design(
    xi: np.ndarray,
    hessian: np.ndarray,
    gain: np.ndarray,
    noise: np.ndarray,
    nominal_inputs: np.ndarray,
    structure: str,
    max_iterations: int = 10_000,
    time_limit: float = np.inf,
    target: float = -np.inf,
    tolerance: float = 1e-15,
) -> Design:
    """Minimise the predicted loss by L-BFGS-B on the raw free entries, from the open-loop law.

    Stops after `max_iterations`, after `time_limit` seconds, at a loss of `target`, or when an
    iteration gains less than `tolerance` times the open-loop loss.
    """
    deadline = time.perf_counter() + time_limit
    layout = Structure(structure, nominal_inputs, len(noise))
    loss = PredictedLoss(xi, hessian, gain, noise)
    scale, _ = loss(layout.matrix(layout.open_loop))

    def objective(free: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(layout.matrix(free))
        return value / scale, layout.gather(gradient) / scale

    def stop_early(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.fun * scale <= target or time.perf_counter() > deadline:
            raise StopIteration

    options = {
        "maxiter": max_iterations,
        "maxfun": np.inf,
        "ftol": tolerance,
        "gtol": 0.0,
        "maxcor": 50,
        # The first trial step has unit length, which makes the loop wildly unstable.
        "maxls": 200,
    }
    found = minimize(
        objective,
        layout.open_loop,
        jac=True,
        method="L-BFGS-B",
        callback=stop_early,
        options=options,
    )
    return Design(layout.matrix(found.x), float(found.fun * scale), found.nit, found.nfev)


def shortcut(
    xi: np.ndarray,
    hessian: np.ndarray,
    noise: np.ndarray,
    nominal_inputs: np.ndarray,
    nominal_hessian: np.ndarray,
    input_ranges: np.ndarray,
    structure: str,
) -> np.ndarray:
    """The shortcut's H in closed form: the loss is quadratic once V is fixed at J₀^(−½).

    The root is taken in inputs scaled by their ranges (n_u,), so that units do not matter.
    """
    layout = Structure(structure, nominal_inputs, len(noise))
    ranges = np.tile(input_ranges, len(nominal_inputs))
    values, vectors = np.linalg.eigh(nominal_hessian * np.outer(ranges, ranges))
    V = ranges[:, None] * ((vectors / np.sqrt(values)) @ vectors.T) / ranges
    K = V.T @ hessian @ V
    total, rows, columns = K.sum(axis=0), layout.rows, layout.columns

    # Only the free entries of the sum of K ⊗ (ξ ξᵀ + W²) are formed, one row of H at a time.
    seen = xi[:, columns]
    normal = np.vstack([seen[:, rows == r].T @ (K[:, r, rows] * seen) for r in range(len(V))])
    normal += total[np.ix_(rows, rows)] * np.diag(noise**2)[np.ix_(columns, columns)]
    tied = np.zeros((len(layout.open_loop),) * 2)
    np.add.at(tied, np.ix_(layout.slots, layout.slots), normal)
    slope = np.einsum("nij,nj->in", K, xi @ layout.fixed.T) @ xi + total @ layout.fixed * noise**2
    return layout.matrix(np.linalg.solve(tied, -layout.gather(slope)))
