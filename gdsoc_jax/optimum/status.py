"""How the search for one scenario's optimum ended. The numbers are part of the store's format."""

import enum


class Outcome(enum.IntEnum):
    CONVERGED = 0
    UNFINISHED = 1
    NAN = 2
    INFEASIBLE = 3
    SADDLE = 4
    INACCURATE = 5


LABELS = {
    Outcome.CONVERGED: "converged",
    Outcome.UNFINISHED: "not converged",
    Outcome.NAN: "NaN",
    Outcome.INFEASIBLE: "infeasible",
    Outcome.SADDLE: "saddle point",
    Outcome.INACCURATE: "integration not accurate",
}
