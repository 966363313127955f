"""Ways in which a test scores something other than what the law will meet in use."""

from collections.abc import Iterable, Iterator

from gdsoc_jax.law.law import Law
from gdsoc_jax.model.fingerprints import MOST_KEPT, Fingerprints, seen_before
from gdsoc_jax.model.process import Process
from gdsoc_jax.model.scenarios import Scenarios
from gdsoc_jax.model.units import same_unit


def other_plant(law: Law, plant: Process) -> Iterator[str]:
    """The bounds and the units in which the plant differs from the law."""
    signals = law.signals
    for name, *ours in zip(signals.inputs, signals.lower, signals.upper, strict=True):
        if (theirs := plant.inputs[name]) != tuple(ours):
            yield (
                f"The bounds of {name!r} are {tuple(ours)} in the law and {theirs} in the plant. "
                "Inputs were clipped to the law's, as its controller does, and then to the "
                "plant's. Design on the plant's bounds to use its range."
            )
    for name in (*law.measurements, *signals.inputs, "time"):
        unit, other = law.units.get(name), plant.units.get(name)
        if unit and other and not same_unit(str(unit), str(other)):
            yield (
                f"{name!r} is in {unit} in the law and in {other} in the plant, and nothing is "
                "converted. Write the plant in the law's units, or design a law for it."
            )


def repeated_scenarios(seen: Iterable[Fingerprints] | None, test: Scenarios) -> Iterator[str]:
    """The warning, if test scenarios are among those `seen` in the design."""
    if count := int(seen_before(seen, test).sum()):
        partial = any(len(each.sums) == MOST_KEPT for each in seen or ()) and count < test.count
        yield (
            f"{'At least ' * partial}{count} of {test.count} test scenarios are also design "
            "scenarios, so the test may flatter the law. Draw the test with another seed, or test "
            "on rows that the design did not use."
        )
