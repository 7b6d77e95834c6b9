"""What can be seen before an SCF or a job: that G0W0 cannot start from a mean field, or that a table does not suit it.

The stage has the last word, as only it sees every mean field.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ase.data import chemical_symbols

from aiida_gbse.bands.mean_field import MeanField
from aiida_gbse.bands.spin import SPINS
from aiida_gbse.engine.quasiparticles.table import read_table
from aiida_gbse.engine.quasiparticles.table_text import parse_table
from aiida_gbse.errors import SettingsError
from aiida_gbse.meanfield.crystal_files.deck import Deck
from aiida_gbse.meanfield.from_crystal.scf_inputs import runnable_deck
from aiida_gbse.settings import Settings

# From boron on, the 1s level is as deep as the stage takes a core state to be.
_BORON, _KRYPTON = 5, 36
_REMEDY = (
    'Give another code\'s corrections with quasiparticles.method = "file", or run the built-in SCF with '
    'mean_field.source = "pyscf".'
)


def refuse_crystal_functional(functional: str | None) -> None:
    """Refuse G0W0 on an SCF by CRYSTAL with this functional, which is PBE if it is None."""
    name = (functional or "pbe").strip()
    # Some printed files do not say which it was.
    if name.upper() not in ("HF", "HARTREE-FOCK", "UNKNOWN"):
        raise SettingsError(
            f"G0W0 needs the exchange-correlation potential, which CRYSTAL's files do not give for {name}. {_REMEDY}"
        )


def refuse_crystal_deck(deck: Deck) -> None:
    """Refuse G0W0 on the SCF of this deck, unless that is Hartree-Fock with no core states."""
    refuse_crystal_functional(deck.functional)
    # CRYSTAL's own bases have pseudopotentials only beyond krypton.
    named = deck.atoms.numbers if deck.basis_name and deck.atoms is not None else ()
    whole = [one.number % 100 for one in deck.basis if not one.pseudopotential] + [z for z in named if z <= _KRYPTON]
    if max(whole, default=0) >= _BORON:
        raise SettingsError(
            f"G0W0 needs pseudopotentials, and the basis has all the electrons of {chemical_symbols[max(whole)]}. "
            f"{_REMEDY}"
        )


def refuse_crystal_summary(summary: Mapping[str, Any]) -> None:
    """Refuse G0W0 on a finished mean field with this summary, or these attributes of its node."""
    if str(summary.get("mean_field_source") or summary.get("source")).startswith("CRYSTAL"):
        refuse_crystal_functional(summary.get("functional") or "unknown")


def check_before_scf(settings: Settings) -> None:
    """Refuse a malformed table, and G0W0 on what the settings ask of CRYSTAL."""
    asked, source = settings.quasiparticles, settings.mean_field
    if asked is None:
        return
    if asked.path is not None:
        parse_table(Path(asked.path))
    elif source is None or source.source != "crystal" or source.wavefunction or source.calculation:
        return
    elif source.deck:
        refuse_crystal_deck(runnable_deck(Path(source.deck), Path(source.geometry) if source.geometry else None))
    else:
        refuse_crystal_functional(source.functional)


def check_with_mean_field(settings: Settings, mean_field: MeanField) -> None:
    """Refuse a table that does not suit this finished mean field, and G0W0 that cannot start from it."""
    if (asked := settings.quasiparticles) is None:
        return
    if asked.path is not None:
        for name, spin in zip(SPINS, mean_field.spins, strict=False):
            read_table(Path(asked.path), spin, name if mean_field.is_magnet else None)
    else:
        from aiida_gbse.engine.quasiparticles.stage import require_self_energy

        require_self_energy(mean_field)
