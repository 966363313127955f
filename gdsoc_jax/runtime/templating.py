"""Fill a template from a package's `templates/`. Only HTML is escaped by default."""

from collections.abc import Callable, Mapping
from typing import Any

import jinja2


def render(
    package: str, template: str, filters: Mapping[str, Callable[..., str]], **values: Any
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(package),
        autoescape=jinja2.select_autoescape(["html.jinja"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(filters)
    return environment.get_template(f"{template}.jinja").render(values)
