"""The paper-size study as a CasADi user would script it, with no JAX.

Run it with `python -m benchmarks.peers.casadi_study`.
"""

from functools import partial

import numpy as np

from .ipopt import Ipopt
from .models import MODELS, Scenarios
from .optima import Optima
from .plant import Plant
from .scipy_design import PredictedLoss, design, shortcut
from .structures import Structure

MODEL = MODELS["fed_batch"]
UNCERTAIN = ("cA0", "cB0", "V0", "k1", "k2")
NOMINAL = np.array([MODEL.parameters[name] for name in UNCERTAIN])
SPREAD, SCENARIOS, REPEATS = 0.1, 100, 20
STEPS = 3  # the fewest that give costs to 1e-6 at this spread


def _scenarios(values: np.ndarray) -> Scenarios:
    return dict(zip(UNCERTAIN, values.T, strict=True))


def _local_model(solver: Ipopt, nominal: Optima, values: np.ndarray) -> list[np.ndarray]:
    """ξ linear in the parameters, with the nominal Hessian and gain.

    The loss then depends only on the parameters' mean and covariance, so 2n points stand for all.
    """
    n, nudges = len(NOMINAL), 1e-3 * NOMINAL
    nudged = solver.solve(_scenarios(NOMINAL + np.diag(nudges)))
    sensitivity = (nudged.xi - nominal.xi) / nudges[:, None]
    root = np.linalg.cholesky(n * np.cov(values.T, bias=True)).T
    xi = nominal.xi + (values.mean(axis=0) - NOMINAL + np.vstack([root, -root])) @ sensitivity
    return [xi, nominal.hessian.repeat(2 * n, axis=0), nominal.gain.repeat(2 * n, axis=0)]


def _command(H: np.ndarray, k: int, measurements: np.ndarray) -> np.ndarray:
    """The move of a law for one input that looks only at the current measurements."""
    first = 1 + k * len(MODEL.noise)
    return H[k, 0] + measurements @ H[k, first : first + measurements.shape[1], None]


def study(
    design_values: np.ndarray, test_values: np.ndarray, noise: np.ndarray
) -> dict[str, tuple[float, np.ndarray]]:
    """Each method's predicted loss on the design scenarios and its losses on the test ones."""
    solver = Ipopt(MODEL, STEPS, flat=False)
    nominal = solver.solve({})
    optima, test = solver.solve(_scenarios(design_values)), solver.solve(_scenarios(test_values))
    if not (optima.success.all() and test.success.all()):
        raise RuntimeError("IPOPT did not solve every scenario.")

    recipe, deviations = nominal.inputs[0], MODEL.stacked_noise
    data = optima.xi, optima.hessian, optima.gain, deviations
    local = _local_model(solver, nominal, design_values)
    ranges = np.ptp(list(MODEL.inputs.values()), axis=1)
    scheduled = Structure("scheduled", recipe, len(deviations))
    laws = {
        "open_loop": scheduled.matrix(scheduled.open_loop),
        "local": design(*local, deviations, recipe, "constant").H,
        "shortcut": shortcut(
            optima.xi, optima.hessian, deviations, recipe, nominal.hessian[0], ranges, "constant"
        ),
        "gdsoc": design(*data, recipe, "constant").H,
    }
    predicted = PredictedLoss(*data)
    simulate = partial(Plant(MODEL, STEPS).run, scenarios=_scenarios(test_values), noise=noise)
    return {
        method: (predicted(H)[0], simulate(partial(_command, H)) - test.cost[:, None])
        for method, H in laws.items()
    }


def main() -> None:
    """Draw the scenarios and the noise, run the study and print its table."""
    random = np.random.default_rng(0)
    values = NOMINAL * random.uniform(1 - SPREAD, 1 + SPREAD, (2, SCENARIOS, len(NOMINAL)))
    noise = random.standard_normal((SCENARIOS, REPEATS, MODEL.intervals, len(MODEL.noise)))
    print(f"{'method':<10}{'predicted':>12}{'simulated':>12}{'stderr':>10}")
    for method, (predicted, losses) in study(*values, noise).items():
        # Repeats of one scenario are correlated, so scenarios are the independent samples.
        stderr = losses.mean(axis=1).std(ddof=1) / np.sqrt(len(losses))
        print(f"{method:<10}{predicted:>12.3e}{losses.mean():>12.3e}{stderr:>10.1e}")


if __name__ == "__main__":
    main()
