"""The headings under which ``--help`` lists the commands, and the options of a run."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

COMMANDS = {
    "Try it out": ("demo", "simulate", "inject"),
    "Find lines and galaxies": ("detect", "select", "survey", "extract", "align"),
    "Look at a result": ("report", "explain", "inspect", "export", "sources"),
    "Measure its purity and completeness": ("confirm", "completeness"),
    "Compare with ORIGIN or another catalogue": ("crossval", "compare"),
    "Statistics on scores of your own, without a cube": ("test", "plan"),
}
_OPTIONS = {
    "The test": ("alpha", "per", "method", "counterparts"),
    "Testing only a part": ("wavelength", "exclude_wavelength", "redshift", "velocity"),
    "The cube": ("fwhm", "variance", "mask", "align", "sky_offset"),
    "Single exposures": ("exposure", "offset_list"),
    "The null sample": ("segmap", "null_cube", "differences"),
    "The recipe": ("recipe", "set", "stage", "allow_asymmetric"),
    "The machine": ("threads", "max_memory", "workers", "scheduler"),
}
_SHORT_LIST = 15
"""A command with no more arguments than this lists its options under one heading."""


class CommandsByJob(TyperGroup):
    """Lists the commands under the headings of `COMMANDS`."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for heading, names in COMMANDS.items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), self.commands[name].short_help) for name in names])


class OptionsByTopic(TyperCommand):
    """Lists a command's own options first, and then those of a run by topic."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        if len(self.params) <= _SHORT_LIST:
            super().format_options(ctx, formatter)
            return
        topics = {name: heading for heading, names in _OPTIONS.items() for name in names}
        sections: dict[str, list[tuple[str, str]]] = {
            name: [] for name in ("Arguments", "Options", *_OPTIONS)
        }
        for param in self.get_params(ctx):
            heading = "Arguments" if param.param_type_name == "argument" else topics.get(param.name or "")
            if record := param.get_help_record(ctx):
                sections[heading or "Options"].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)
