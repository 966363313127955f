"""Whether two labels spell the same unit. Nothing is ever converted."""

import collections
import re
import unicodedata

_PART = re.compile(r"[/()]|(?P<symbol>[^\W\d]+|[%°])(?:\^?(?P<power>-?\d+))?|[\d.]+|[^\s*·⋅]")
_SYNONYMS = {"hr": "h", "hour": "h", "hours": "h", "sec": "s", "minutes": "min", "degC": "C"}
_LITRE = re.compile(r"(?<=^[mμudchk])L$|^L$")


def same_unit(ours: str, theirs: str) -> bool:
    """True for "l/mol/min", "L/(mol·min)" and "[l mol⁻¹ min⁻¹]". "mM" is not "mm"."""
    if any(text.isupper() and len(text) > 2 for text in (ours, theirs)):
        # Some exports have capitals only.
        ours, theirs = ours.lower(), theirs.lower()
    return _powers(ours) == _powers(theirs)


def _powers(unit: str) -> dict[str, int]:
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("−", "-")
    text = re.sub(r"°\s*(?=[CcFf])", "", text.strip("[] ").replace("**", "^"))
    powers: collections.Counter[str] = collections.Counter()
    brackets, sign = [1], 1
    for part in _PART.finditer(text):
        if part[0] == "/":
            sign = -1
            continue
        if part[0] == "(":
            brackets.append(brackets[-1] * sign)
        elif part[0] == ")":
            brackets = brackets[:-1] or [1]
        elif part[0] not in ("1", "-", "."):
            symbol = _LITRE.sub("l", part["symbol"] or part[0])
            powers[_SYNONYMS.get(symbol, symbol)] += brackets[-1] * sign * int(part["power"] or 1)
        sign = 1
    return dict(powers)
