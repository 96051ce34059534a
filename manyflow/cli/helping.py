"""What `--help` shows beyond the flags' own texts."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

EXAMPLES = """
\b
manyflow solve tntp:SiouxFalls --report report.html
manyflow solve links.csv --demand trips.csv --out results/
manyflow compare city:12,24 --methods monolith,auto
"""


class _WithoutTypeNames:
    """Typer would put `<bool>` beside each switch and `<str>` beside each argument."""

    def format_help(self: Any, context: Any, formatter: Any) -> None:
        for parameter in self.get_params(context):
            if parameter.param_type_name == "argument" or parameter.is_flag:
                parameter.display_type_rich = lambda ctx: None
        super().format_help(context, formatter)  # type: ignore[misc]


class Command(_WithoutTypeNames, TyperCommand):
    pass


class Group(_WithoutTypeNames, TyperGroup):
    pass
