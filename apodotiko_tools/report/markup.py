"""Pages need no other file, and run no script. Their templates lie beside their code, and escape every value."""

from jinja2 import Environment, PackageLoader, StrictUndefined

TEMPLATES = Environment(
    loader=PackageLoader("apodotiko_tools", "."), autoescape=True, undefined=StrictUndefined, trim_blocks=True
)
