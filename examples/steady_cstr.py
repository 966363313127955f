"""Steady-state self-optimizing control of a stirred tank: what should be held constant?"""

import gdsoc_jax as gd

process = gd.processes.cstr()
ranges = {"cAin": (0.5, 1.5), "cBin": (0.0, 0.5)}
optima = gd.optimize(process, gd.sample(process, ranges, n=500, seed=0))
test = gd.optimize(process, gd.sample(process, ranges, n=500, seed=1))

laws = {
    "global": gd.design(optima, method="gdsoc"),
    "shortcut": gd.design(optima, method="shortcut"),
    "local": gd.design(optima, method="local"),
    "open loop": gd.design(optima, method="open_loop"),
    "hold Tin": gd.design(optima, measurements=[]),
}
# With no weight on the input and one measurement, only that measurement's setpoint is left free.
without_input = gd.Structure(fixed={(0, process.signals.column("Tin")): 0})
for name in process.measurements:
    laws[f"hold {name}"] = gd.design(optima, without_input, measurements=[name])

results = {name: gd.evaluate(law, test, repeats=4, seed=2) for name, law in laws.items()}

print("| law | simulated loss | less the global design's (95 %) | saturated | failed batches |")
print("|---|---|---|---|---|")
for name, result in results.items():
    low, high = result.compare(results["global"]).interval
    print(
        f"| {name} | {result.mean:.3e} ± {result.stderr:.1e} | {low:+.2e} to {high:+.2e} "
        f"| {100 * result.clipped:.1f} % | {result.failed} of {result.loss.size} |"
    )
print()
print(laws["global"])
