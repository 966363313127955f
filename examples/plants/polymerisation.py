"""Industrial semi-batch polymerisation, with a jacket and an external heat exchanger. It is stiff.

Equations, figures and uncertainty: do-mpc's industrial_poly example (Lucia et al. 2014), whose aim
is 20 680 kg of polymer in the least time, with costs on moves. Its weights on those are in kg of
polymer, and are turned into hours at the nominal rate of about 15 000 kg/h. The range of the batch
time is made up.

The source bounds the feed at 30 000 kg, which is only 14 kg more than that polymer needs. So here
the feed tapers off as that charge runs out, and a law need not meter it to 0.05 %.
"""

from typing import Any

import jax.numpy as jnp

import gdsoc_jax as gd


def process() -> gd.BatchProcess:
    return gd.BatchProcess(name="polymerisation", **build(jnp))


def build(xp: Any) -> dict[str, Any]:
    """The arguments of `gd.BatchProcess`, with `xp` as `jax.numpy`, or as `casadi` for a peer."""

    def mass(x: Any) -> Any:
        return x["water"] + x["monomer"] + x["polymer"]

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        total, feed = mass(x), u["feed"] * xp.tanh((3e4 - x["fed"]) / 300.0)
        conversion = x["polymer"] / (x["monomer"] + x["polymer"])
        gel = p["k0"] * (4.0 + 28.0 * conversion)
        in_loop = 200.0 * x["monomer"] / total
        r_tank = gel * xp.exp(-8500.0 / (8.314 * x["Tr"])) * (x["monomer"] - in_loop)
        r_loop = gel * xp.exp(-8500.0 / (8.314 * x["Tloop"])) * in_loop
        UA = 65.0 * (17280.0 * x["water"] + 3600.0 * x["monomer"] + 360.0 * x["polymer"]) / total
        to_wall, to_jacket = UA * (x["Tr"] - x["Twall"]), UA * (x["Twall"] - x["Tjacket"])
        to_loop, to_coolant = 1e5 * (x["Tr"] - x["Tloop"]), 3.6e6 * (x["Tloop"] - x["Tcool"])
        return {
            "water": 0.333 * feed,
            "monomer": 0.667 * feed - r_tank - r_loop,
            "polymer": r_tank + r_loop,
            "Tr": (3.0 * feed * (298.15 - x["Tr"]) - to_wall - to_loop + p["dH"] * r_tank)
            / (5.0 * total),
            "Twall": (to_wall - to_jacket) / (0.47 * 39000.0),
            "Tjacket": 60.0 * (u["Tj_in"] - x["Tjacket"]) + to_jacket / 21000.0,
            "Tloop": (to_loop - to_coolant + p["dH"] * r_loop) / 1000.0,
            "Tcool": 100.0 * (u["Tc_in"] - x["Tcool"]) + to_coolant / 4200.0,
            "fed": feed,
        }

    def limits(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        adiabatic = x["Tr"] + p["dH"] * x["monomer"] / (5.0 * mass(x))
        return {
            "T_high": x["Tr"] - 365.15,
            "T_low": 361.15 - x["Tr"],
            "T_adiabatic": adiabatic - 382.15,
        }

    return {
        "parameters": {"dH": 950.0, "k0": 7.0},
        "inputs": {"feed": (0.0, 3e4), "Tj_in": (333.15, 373.15), "Tc_in": (333.15, 373.15)},
        "initial_state": lambda p: {
            "water": 1e4,
            "monomer": 853.0,
            "polymer": 26.5,
            "Tr": 363.15,
            "Twall": 363.15,
            "Tjacket": 363.15,
            "Tloop": 308.15,
            "Tcool": 308.15,
            "fed": 300.0,
        },
        "dynamics": dynamics,
        "measure": lambda t, x, p: {
            "Tr": x["Tr"],
            "Tjacket": x["Tjacket"],
            "Tcool": x["Tcool"],
            "monomer": x["monomer"],
        },
        "running_cost": lambda t, x, u, p: 1.0,
        "move_cost": {"feed": 2e-7 / 15e3, "Tj_in": 0.004 / 15e3, "Tc_in": 0.002 / 15e3},
        "terminal_constraints": lambda x, p: {"polymer_min": 20680.0 - x["polymer"]},
        "path_constraints": limits,
        "noise": {
            "Tr": 0.1,
            "Tjacket": 0.1,
            "Tcool": 0.1,
            "monomer": 10.0,
            "feed": 50.0,
            "Tj_in": 0.1,
            "Tc_in": 0.1,
        },
        "duration": (1.0, 6.0),
        "intervals": 20,
    }
