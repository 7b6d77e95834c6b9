"""The inputs of CRYSTAL's SCF, from the settings. Commands check them before AiiDA is loaded, and jobs write them."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from ase import Atoms

from aiida_gbse.errors import BasisError, SettingsError
from aiida_gbse.gaussians.basis import Basis
from aiida_gbse.meanfield.crystal_files.basis_format import ElementBasis, parse_basis, shells_by_symbol
from aiida_gbse.meanfield.crystal_files.deck import Deck, parse_deck
from aiida_gbse.meanfield.crystal_files.keywords import refuse_spin
from aiida_gbse.meanfield.crystal_files.sites import refuse_ghosts, refuse_molecule
from aiida_gbse.meanfield.from_crystal.write_deck import ScfFiles, write_scf_input
from aiida_gbse.meanfield.inputs.crystal_geometry import with_spins
from aiida_gbse.meanfield.inputs.moments import with_moments
from aiida_gbse.meanfield.inputs.structure import read_structure, to_crystal
from aiida_gbse.settings import CrystalInput, Settings
from aiida_gbse.text import read_text


def scf_files(atoms: Atoms, settings: CrystalInput, basis_text: str | None = None) -> ScfFiles:
    """The deck and its fort.34. `basis_text` takes the place of the name in `settings`."""
    basis = basis_text or settings.basis
    if basis is None:
        raise SettingsError("CRYSTAL's SCF of a structure needs a basis. Give a name or a file as `basis`.")
    return write_scf_input(
        with_moments(_with_dimension(atoms, settings.dimension), settings.magnetic_moments),
        basis,
        settings.functional or "pbe",
        settings.kgrid,
        settings.protocol,
        tolerances=settings.tolerances,
        max_cycles=settings.max_cycles,
        mixing=settings.mixing,
        overlap_cutoff=settings.overlap_cutoff,
        keep_cell=settings.keep_cell,
    )


def _with_dimension(atoms: Atoms, dimension: int | None) -> Atoms:
    """The atoms as `read_structure` marks them, so that no later step guesses their dimension again."""
    if dimension is None:
        return atoms
    with tempfile.TemporaryDirectory() as folder:
        atoms.write(path := Path(folder, "structure.json"))
        return read_structure(path, dimension)


def runnable_deck(path: Path, geometry: Path | None, origin: str | None = None) -> Deck:
    """The parsed deck. One that cannot run an SCF, or that lacks or ignores its fort.34, is refused."""
    origin = origin or str(path)
    deck = parse_deck(read_text(path, "deck"), origin, geometry)
    if deck.external and geometry is None:
        raise SettingsError(f"{origin} says EXTERNAL, so it needs its fort.34. Give that file as `geometry`.")
    if geometry is not None and not deck.external:
        raise SettingsError(f"{origin} has its own geometry, and reads no fort.34. Remove `geometry`.")
    if not deck.runs_scf:
        raise SettingsError(f"{origin} stops before the SCF. Remove its TESTGEOM, TESTRUN or STOP.")
    return deck


def require_supported(deck: Deck) -> None:
    """Refuse a deck whose SCF would be run in vain, as the engine could not take its mean field."""
    refuse_spin(deck.origin, deck.restricted_open_shell, deck.two_component)
    refuse_molecule(deck.origin, deck.dimension)
    refuse_ghosts(deck.origin, deck.ghosts)
    if deck.strain_series:
        raise SettingsError(
            f"{deck.origin} has {deck.strain_series}, which strains the cell, so its last SCF is not that of the "
            "crystal. Remove that block."
        )


def planned_orbitals(settings: Settings) -> tuple[Basis, int] | None:
    """The basis and the number of electrons that the SCF would have. None if the settings do not spell them out."""
    source = settings.mean_field
    assert source is not None
    if source.deck:
        deck = runnable_deck(Path(source.deck), Path(source.geometry) if source.geometry else None)
        require_supported(deck)
        found = None if deck.atoms is None else _orbitals(with_spins(deck), deck.basis)
        # Odd electrons with spin make a magnet, though only ATOMSPIN would tell its moments.
        is_untold = found and deck.spin_polarised and found[1] % 2 and not found[0].crystal.moments
        return None if is_untold else found
    if source.structure is None:
        return None
    atoms = read_structure(source.structure, source.dimension)
    if source.wavefunction or source.basis_family:
        return None
    written = scf_files(atoms, settings.crystal_input())
    return _orbitals(written.atoms, parse_basis(written.basis_text, "the basis"))


def _orbitals(atoms: Atoms, elements: Sequence[ElementBasis]) -> tuple[Basis, int] | None:
    try:
        crystal = to_crystal(atoms, int(atoms.pbc.sum()))
        basis = Basis.from_set(crystal, shells_by_symbol(elements, "the basis"))
    except BasisError:
        # CRYSTAL takes the shells from its own library, or the atoms of one element differ.
        return None
    electrons = {element.symbol: element.electrons for element in elements}
    return basis, round(sum(electrons[symbol] for symbol in crystal.symbols))
