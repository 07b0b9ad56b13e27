"""Fill the HTML templates. Every value is escaped, so users' text stays text."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from labctl.base.version import __version__


def render(template: str, **values: object) -> str:
    """Return a filled template."""
    html = _environment().get_template(template).render(version=__version__, **values)
    return html.encode(errors="replace").decode()  # a file name may hold bytes that are no characters


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("labctl.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
