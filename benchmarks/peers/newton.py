"""Each scenario's optimum by single-shooting Newton in CasADi SX, mapped over all cores."""

import subprocess
import tempfile
from pathlib import Path

import casadi as ca

from .condensing import condense
from .discrete import discretise
from .iteration import AT_BOUND, ProjectedNewton
from .mapped import Mapped
from .models import Model

_GCC_FLAGS = ["-march=native", "-fno-math-errno", "-shared", "-fPIC"]
# gcc's optimiser takes many minutes on a function of 100 000 instructions.
_MOST_INSTRUCTIONS_TO_OPTIMISE = 30_000


class Newton(ProjectedNewton):
    """Runs in CasADi's virtual machine, or with `compiled` as C built by gcc."""

    def __init__(
        self,
        model: Model,
        steps: int | None = None,
        compiled: bool = False,
        threads: int | None = None,
        tolerance: float = 1e-9,
    ) -> None:
        model.require_no_limits()
        function = _newton_step(model, steps, flat=not compiled)
        evaluate = Mapped(_compile(function) if compiled else function, threads)
        super().__init__(model, evaluate, tolerance)


def _newton_step(model: Model, steps: int | None, flat: bool) -> ca.Function:
    lower, upper = model.bounds
    inputs, p = ca.SX.sym("inputs", len(lower)), ca.SX.sym("p", len(model.parameters))
    at = condense(discretise(model, steps), inputs, p, ca.SX(0, 1), flat)

    position = (inputs - lower) / (upper - lower)
    free = ca.if_else(at.gradient > 0, position > AT_BOUND, position < 1 - AT_BOUND)
    hessian = at.hessian * (free @ free.T) + ca.diag(1 - free)
    # LDL without pivoting is indifferent to the inputs' units, so they need no scaling.
    pivots, factor, order = ca.ldl(hessian, False)
    # Positive pivots make the step go downhill where the Hessian is indefinite.
    step = -ca.ldl_solve(free * at.gradient, ca.fabs(pivots), factor, order)
    outputs = [at.cost, -ca.dot(at.gradient, step), step, at.measurements, at.hessian, at.gain]
    return ca.Function("newton_step", [inputs, p], outputs, {"cse": True})


def _compile(function: ca.Function) -> ca.Function:
    size = max(part.n_instructions() for part in [function, *function.find_functions()])
    level = "-O2" if size <= _MOST_INSTRUCTIONS_TO_OPTIMISE else "-O0"
    with tempfile.TemporaryDirectory() as directory:
        generator = ca.CodeGenerator("newton.c")
        generator.add(function)
        source, library = generator.generate(f"{directory}/"), str(Path(directory, "newton.so"))
        command = ["gcc", level, *_GCC_FLAGS, source, "-o", library, "-lm"]
        subprocess.run(command, check=True)
        return ca.external(function.name(), library)
