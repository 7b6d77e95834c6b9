"""What both kinds of result share: a JSON record as attributes, and how they print."""

import difflib
import textwrap
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np

from aiida_gbse.analysis.quasiparticle_facts import EDGE_KEYS
from aiida_gbse.api.tables import is_numeric
from aiida_gbse.remarks import Remarks

_SENTENCES = ("warnings", "notes", "basis_added", "error_covers", "error_omits")
_NAME_WIDTH = 16
# A result without quasiparticles has None for these, and all but a sheet's G0W0 for the edges.
QUASIPARTICLE_KEYS = (
    *("quasiparticle_method", "quasiparticle_kgrid", "quasiparticle_weight", "quasiparticle_iterations"),
    *("quasiparticle_interpolation_error_ev", *EDGE_KEYS),
)
# The record of a closed shell without spin-orbit coupling has neither key.
SPIN_DEFAULTS = {"magnetic_moment": None, "spin_orbit": False}


class Record:
    """Each key of `record` is an attribute, with a list of numbers as an array. A subclass gives `_facts`."""

    def __init__(self, title: str, record: Mapping[str, Any]) -> None:
        self._title = title
        for name, value in record.items():
            is_array = isinstance(value, list) and name not in _SENTENCES and is_numeric(value)
            setattr(self, name, np.array(value) if is_array else value)

    def __getattr__(self, name: str) -> Any:
        guesses = difflib.get_close_matches(name, [key for key in vars(self) if not key.startswith("_")], n=1)
        raise AttributeError(f"This result has no `{name}`." + "".join(f" Did you mean `{x}`?" for x in guesses))

    def __repr__(self) -> str:
        named = self._facts()
        width = max(_NAME_WIDTH, *(len(name) + 1 for name in named))
        facts = (f"  {name:<{width}}{text}".replace("\n", "\n" + " " * (2 + width)) for name, text in named.items())
        lines = Remarks(self.warnings, self.notes).lines()
        cautions = (textwrap.fill(line, 100, initial_indent="  ", subsequent_indent="    ") for line in lines)
        return "\n".join([f"{type(self).__name__}: {self._title}", *facts, *cautions])

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><th>{name}</th><td>{escape(text)}</td></tr>" for name, text in self._facts().items())
        rows = rows.replace("\n", "<br>")
        cautions = "".join(f"<p><b>Warning:</b> {escape(text)}</p>" for text in self.warnings)
        cautions += "".join(f"<p>Note: {escape(text)}</p>" for text in self.notes)
        return f"<p><b>{escape(self._title)}</b></p><table>{rows}</table>{cautions}"

    def _facts(self) -> dict[str, str]:
        """The main figures in words, by their names."""
        raise NotImplementedError
