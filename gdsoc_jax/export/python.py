"""A batch law as one Python module that needs no other package."""

from gdsoc_jax.export.source_code import identifier, source_code
from gdsoc_jax.law.law import Law


def files(law: Law, name: str) -> dict[str, str]:
    if law.signals.steady:
        return {}
    return {f"{identifier(name)}.py": source_code("law.py", law, name, {"python": _python_text})}


def _python_text(text: str) -> str:
    """An ASCII string literal. `str` first, since a NumPy string prints as a call."""
    return ascii(str(text))
