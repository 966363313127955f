"""Let plain `pickle` carry lambdas and local functions, which most models are written with."""

import copy
import dataclasses
import pickle
from typing import Any

from gdsoc_jax.errors import GdsocError


@dataclasses.dataclass(frozen=True)
class ByValue:
    """Holds anything, and is pickled with the code of the functions that cannot be imported."""

    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:
            return _unpacked, (cloudpickle.dumps(self.value),)
        except (pickle.PicklingError, TypeError, RecursionError) as error:
            raise GdsocError(
                f"A function of the model cannot be pickled ({error}). Define it at the top of a "
                "module that the other program can import."
            ) from error

    def __deepcopy__(self, memo: dict[int, Any]) -> "ByValue":
        return ByValue(copy.deepcopy(self.value, memo))


def _unpacked(content: bytes) -> ByValue:
    return ByValue(pickle.loads(content))


class HoldsFunctions:
    """A base for classes that have the user's functions among their attributes."""

    def __getstate__(self) -> ByValue:
        return ByValue(vars(self))

    def __setstate__(self, state: ByValue) -> None:
        vars(self).update(state.value)
