"""The saved form of a law: versioned JSON that opens without the model's code."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from gdsoc_jax import __version__
from gdsoc_jax.errors import GdsocError
from gdsoc_jax.laws.law import Law, PredictedLoss, RiskCheck, checked_matrix, require_law
from gdsoc_jax.laws.policy import Network, open_columns
from gdsoc_jax.laws.strict_json import Node, layout, parse
from gdsoc_jax.laws.structure import Structure
from gdsoc_jax.model.fingerprints import Fingerprints
from gdsoc_jax.model.signals import Signals
from gdsoc_jax.runtime.capacity import require_memory
from gdsoc_jax.runtime.files import write_atomically

FORMAT = "gdsoc-law"
VERSION = 2
# Spelt out, and not taken from `Law`: a new field there needs a new version here.
_KEYS = (
    "process_name",
    "method",
    "signals",
    "units",
    "measurements",
    "structure",
    "scenarios",
    "predicted",
    "history",
    "converged",
    "risk",
    "warnings",
    "nominal_inputs",
    "nominal_measurements",
    "H",
    "network",
)
_SINCE_VERSION_2 = ("seen", "trained")


def save_law(law: Law, path: str | os.PathLike[str]) -> Path:
    """Write `law` to `path`, exactly, and all of it but the model."""
    text = layout(_document(require_law(law))) + "\n"
    try:
        _law(Node(parse(text)))
    except GdsocError as error:
        raise GdsocError(
            f"This law cannot be saved, since it would not open again: {error} Design it anew."
        ) from None
    return write_atomically(path, text)


def load_law(path: str | os.PathLike[str]) -> Law:
    """The law that `law.save(path)` wrote. Its `process` is None."""
    if not isinstance(path, str | os.PathLike):
        raise GdsocError(f"Expected the path of a law file, not {type(path).__name__}.")
    try:
        require_memory(os.path.getsize(path), f"Reading {path}", "Check that it is a law file.")
        content = Path(path).read_bytes()
    except OSError as error:
        raise GdsocError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    remedy = "Restore it from a copy, or write it again with `law.save`."
    try:
        document = parse(content)
    except GdsocError as error:
        raise GdsocError(f"{path} is not a readable law file: {error} {remedy}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise GdsocError(
            f'{path} is JSON, but not a law: it has no "format": "{FORMAT}". Give a file that '
            "`law.save` or `gdsoc design --out` wrote for one law."
        )
    if isinstance(version := document.get("version"), int | float) and version > VERSION:
        raise GdsocError(
            f"{path} is a law file of version {version}, newer than the version {VERSION} that "
            f"gdsoc-jax {__version__} reads. Upgrade gdsoc-jax."
        )
    try:
        return _law(Node(document))
    except GdsocError as error:
        raise GdsocError(f"The law file {path} is damaged: {error} {remedy}") from None


def _document(law: Law) -> dict[str, Any]:
    risk, network = law.risk, law.network
    return {
        "format": FORMAT,
        "version": VERSION,
        "package_version": __version__,
        **{key: getattr(law, key) for key in _KEYS},
        "signals": dataclasses.asdict(law.signals),
        "units": dict(law.units),
        "structure": law.structure and _structure_document(law.structure),
        "predicted": law.predicted and dataclasses.asdict(law.predicted),
        "history": [value if math.isfinite(value) else None for value in law.history],
        "risk": risk and vars(risk) | {"shares": dict(risk.shares), "bounds": dict(risk.bounds)},
        "network": network and network._asdict(),
        "trained": law.trained,
        "seen": law.seen and [{"weights": dict(s.weights), "sums": s.sums} for s in law.seen],
    }


def _structure_document(structure: Structure) -> dict[str, Any]:
    Q = structure.Q
    return {
        "base": structure.base,
        "fixed": [(*entry, value) for entry, value in structure.fixed.items()],
        "tied": structure.tied,
        "free": structure.free,
        "Q": None if Q is None else [(i, j, Q[i, j]) for i, j in np.argwhere(Q)],
        "b": structure.b,
    }


def _law(document: Node) -> Law:
    added = () if document.value.get("version") == 1 else _SINCE_VERSION_2
    at = document.fields("format", "version", "package_version", *_KEYS, *added)
    at["version"].whole(1, VERSION + 1)
    at["package_version"].text()
    signals = _signals(at["signals"])
    measurements = at["measurements"].names()
    if measurements != tuple(name for name in signals.measurements if name in measurements):
        raise at["measurements"].wrong("some of `signals.measurements`, in their order")
    H = at["H"].array(*signals.shape)
    if not np.array_equal(checked_matrix(signals, H), H):
        raise GdsocError("`H` must have −I on the current input, and zeros after it.")
    unused = signals.measurement_columns[:, ~np.isin(signals.measurements, measurements)]
    barred = ~signals.causal | np.isin(np.arange(H.shape[1]), unused)
    if len(stray := np.argwhere(barred & (H != 0))):
        raise GdsocError(f"{signals.describe(*stray[0])}, reads one that `measurements` omits.")
    given = {key: node for key, node in at.items() if node.value is not None}
    was_trained = "risk" in given or at["method"].value in ("refined", "neural")
    return Law(
        H=H,
        signals=signals,
        nominal_inputs=at["nominal_inputs"].array(signals.intervals, len(signals.inputs)),
        nominal_measurements=at["nominal_measurements"].array(*signals.measurement_columns.shape),
        measurements=measurements,
        network=_network(at["network"], signals, barred) if "network" in given else None,
        method=at["method"].text(),
        structure=_structure(at["structure"], signals) if "structure" in given else None,
        process_name=at["process_name"].text(),
        units={name: unit.text() for name, unit in at["units"].members().items()},
        scenarios=at["scenarios"].whole(),
        seen=tuple(map(_fingerprints, at["seen"].items())) if "seen" in given else None,
        predicted=_predicted(at["predicted"]) if "predicted" in given else None,
        history=tuple(math.nan if n.value is None else n.number() for n in at["history"].items()),
        converged=at["converged"].flag(),
        trained=at["trained"].flag() if added else was_trained,
        risk=_risk(at["risk"]) if "risk" in given else None,
        warnings=tuple(node.text() for node in at["warnings"].items()),
    )


def _signals(node: Node) -> Signals:
    at = node.fields(
        "measurements", "inputs", "lower", "upper", "scale", "intervals", "duration", "steady"
    )
    measurements, inputs = at["measurements"].names(), at["inputs"].names()
    if not inputs or set(inputs) & set(measurements):
        raise at["inputs"].wrong("at least one name, and none that a measurement has")
    lower, upper, scale = (
        tuple(at[key].array(len(inputs)).tolist()) for key in ("lower", "upper", "scale")
    )
    for name, low, high in zip(inputs, lower, upper, strict=True):
        if low >= high:
            raise GdsocError(f"the bounds of {name!r} are reversed or equal: ({low}, {high}).")
    for key, least in (("scale", min(scale)), ("duration", at["duration"].number())):
        if least <= 0:
            raise at[key].wrong("above zero")
    steady = at["steady"].flag()
    intervals = at["intervals"].whole(1, 2 if steady else None)
    return Signals(
        measurements, inputs, lower, upper, scale, intervals, at["duration"].number(), steady
    )


def _network(node: Node, signals: Signals, barred: np.ndarray) -> Network:
    if signals.steady:
        raise node.wrong("null for a steady law")
    at = node.fields("inner", "outer", "low", "high")
    moves, columns = (signals.intervals, len(signals.inputs)), open_columns(signals)
    hidden = max(len(at["outer"].items(moves[0])[0].items(moves[1])[0].items()), 1)
    outer, inner = (
        at["outer"].array(*moves, hidden),
        at["inner"].array(*moves, hidden, len(columns)),
    )
    low, high = (at[key].array(*signals.measurement_columns.shape) for key in ("low", "high"))
    if (inner * barred[:, columns].reshape(*moves, 1, -1)).any():
        raise GdsocError(
            "`network.inner` is not causal, or reads a measurement that `measurements` omits."
        )
    if (low > high).any():
        raise GdsocError("`network.low` is above `network.high`: the range is reversed.")
    return Network(inner, outer, low, high)


def _structure(node: Node, signals: Signals) -> Structure:
    at, shape = node.fields("base", "fixed", "tied", "free", "Q", "b"), signals.shape
    Q = b = None
    if at["Q"].value is not None or at["b"].value is not None:
        b = at["b"].array(len(at["b"].items()))
        size = (math.prod(shape), len(b))
        require_memory(math.prod(size), "`structure.Q`", "Use a larger machine.")
        Q = np.zeros(size)
        for entry, value in _sparse(at["Q"], size).items():
            Q[entry] = value
    return Structure(
        at["base"].text(),
        fixed=_sparse(at["fixed"], shape),
        tied=[[_entry(e.items(2), shape) for e in group.items()] for group in at["tied"].items()],
        free=[_entry(entry.items(2), shape) for entry in at["free"].items()],
        Q=Q,
        b=b,
    )


def _sparse(node: Node, shape: tuple[int, int]) -> dict[tuple[int, int], float]:
    triples = [item.items(3) for item in node.items()]
    entries = {_entry(triple, shape): triple[2].number() for triple in triples}
    if len(entries) < len(triples):
        raise node.wrong("a list that names each entry once")
    return entries


def _entry(nodes: list[Node], shape: tuple[int, int]) -> tuple[int, int]:
    return nodes[0].whole(0, shape[0]), nodes[1].whole(0, shape[1])


def _fingerprints(node: Node) -> Fingerprints:
    at = node.fields("weights", "sums")
    weights = {name: weight.number() for name, weight in at["weights"].members().items()}
    return Fingerprints(weights, tuple(each.number() for each in at["sums"].items()))


def _predicted(node: Node) -> PredictedLoss:
    parts = node.fields("disturbance", "noise")
    return PredictedLoss(**{key: part.number() for key, part in parts.items()})


def _risk(node: Node) -> RiskCheck:
    at = node.fields("asked", "batches", "shares", "bounds")
    shares = {name: share.share() for name, share in at["shares"].members().items()}
    if not shares:
        raise at["shares"].wrong("a share for each limit")
    bounds = {name: bound.share() for name, bound in at["bounds"].fields(*shares).items()}
    return RiskCheck(at["asked"].share(), at["batches"].whole(), shares, bounds)
