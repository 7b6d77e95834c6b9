"""A finished band structure, shown on the terminal."""

from collections.abc import Mapping
from typing import Any

from rich.table import Table

from aiida_gbse.analysis.band_structure.text import MASS_LEGEND, band_facts
from aiida_gbse.cli.common.display import console, print_json
from aiida_gbse.cli.common.show_results import print_time_and_files, show_warnings


def show_bands(record: Mapping[str, Any], as_json: bool) -> None:
    """Print the content of bands.json, whole or as its main figures, and then its warnings."""
    if as_json:
        print_json(record)
    else:
        out, table = console(), Table.grid(padding=(0, 2))
        table.add_column(no_wrap=True)
        table.add_column(overflow="fold")
        for name, text in band_facts(record).items():
            table.add_row(name, text)
        out.print(f"\n{record['label'] or record['formula']}", style="bold")
        out.print(table)
        out.print(f"\n{MASS_LEGEND} k is in fractions of the reciprocal vectors.\n", soft_wrap=True)
        print_time_and_files(record)
    show_warnings(record)
