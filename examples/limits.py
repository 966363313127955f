"""Keep two processes within their limits at a risk of 1 %, beside the best fixed recipe."""

import gdsoc_jax as gd

UNCERTAINTY = {
    "diketene": {"k1": 0.2, "k2": 0.2},
    "exothermic_fed_batch": {"cA0": 0.1, "k1": 0.1, "k2": 0.1, "UA": 0.1},
}
LAWS = {
    "best fixed recipe": {"method": "open_loop"},
    "varying": {"structure": "varying"},
    "history": {"structure": "history"},
}


def study(name: str, laws: list[str], fresh: int = 10_000) -> dict[str, gd.Evaluation]:
    process = getattr(gd.processes, name)()
    optima = gd.optimize(process, gd.sample(process, UNCERTAINTY[name], n=200, seed=0))
    test = gd.optimize(process, gd.sample(process, UNCERTAINTY[name], n=fresh, seed=1))
    return {law: gd.evaluate(gd.design(optima, risk=0.01, **LAWS[law]), test, 1) for law in laws}


if __name__ == "__main__":
    print("| process | law | loss | batches that broke a limit |\n|---|---|---|---|")
    for name in UNCERTAINTY:
        for law, result in study(name, list(LAWS)).items():
            broken = ", ".join(
                f"`{n}` {100 * share:.2f} %" for n, share in result.violations.items()
            )
            print(f"| `{name}` | {law} | {result.mean:.2e} ± {result.stderr:.0e} | {broken} |")
