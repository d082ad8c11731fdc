"""Lays out the `--help` of a command.

Typer adds brackets and Python types to the names of arguments, in a way that differs between its versions.
The class here prints each argument's `metavar` instead, and puts the options under headings. The brackets of
an optional argument, as in "[DIR]", appear in the usage line but not in the list of arguments.
"""

from typing import Any

from typer.core import TyperArgument, TyperCommand


def _name_in_help(argument: TyperArgument) -> str:
    return argument.metavar or str(argument.name).upper()


class PlainHelpCommand(TyperCommand):
    """A command whose help has plain argument names. An option's `rich_help_panel` is its heading."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [parameter for parameter in self.params if isinstance(parameter, TyperArgument)]
        return ["[OPTIONS]", *map(_name_in_help, arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, TyperArgument):
                sections["Arguments"].append((_name_in_help(parameter).strip("[]"), parameter.help or ""))
            elif row := parameter.get_help_record(ctx):
                sections.setdefault(getattr(parameter, "rich_help_panel", None) or "Options", []).append(row)
        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)
