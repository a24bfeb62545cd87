"""The ``pcdemand`` command: its subcommands, spec files, check and demo."""

from pcdemand.cli.commands import main

__all__ = ["main"]
