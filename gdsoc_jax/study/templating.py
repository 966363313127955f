"""The templates in `templates/`. HTML is escaped by default; code templates escape each name."""

from collections.abc import Callable, Mapping
from typing import Any

import jinja2


def render(template: str, filters: Mapping[str, Callable[..., str]], **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gdsoc_jax.study"),
        autoescape=jinja2.select_autoescape(["html.jinja"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(filters)
    return environment.get_template(f"{template}.jinja").render(values)
