"""Structures in JSON: pymatgen's Structure, and ASE's Atoms or database."""

import io
import json
from collections.abc import Iterator
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.io.jsonio import decode

from aiida_gbse.meanfield.inputs.codes.source import Row, Source, bulk
from aiida_gbse.meanfield.inputs.elements import element_named


def read_json(source: Source) -> Atoms:
    try:
        data = json.loads(source.text)
    except json.JSONDecodeError as error:
        raise source.fault("this is not valid JSON. Check that the file is whole", Row(error.lineno, [])) from None
    if isinstance(data, dict) and "ids" in data and "nextid" in data:
        atoms = ase.io.read(io.StringIO(source.text), index=-1, format="json", parallel=False)
        assert isinstance(atoms, Atoms)
        return atoms
    if not (found := list(_structures(data))):
        raise source.fault("there is no structure of pymatgen's or of ASE's. Write one with its `to` or `write` method")
    if len(found) > 1:
        source.remarks.append(
            f"{source.path.name} holds {len(found)} structures, and the last was taken. For another, give it a file of "
            "its own."
        )
    return _from_pymatgen(source, found[-1]) if "sites" in found[-1] else _from_ase(found[-1])


def _structures(data: Any) -> Iterator[dict[str, Any]]:
    """The structures at any depth, as in an entry of the Materials Project."""
    if isinstance(data, dict) and (data.keys() >= {"lattice", "sites"} or data.keys() >= {"numbers", "positions"}):
        yield data
    elif isinstance(data, dict | list):
        for inner in data.values() if isinstance(data, dict) else data:
            yield from _structures(inner)


def _from_ase(data: dict[str, Any]) -> Atoms:
    names = ("numbers", "positions", "cell", "pbc", "initial_magmoms", "magmoms", "info")
    fields = decode(json.dumps({key: data[key] for key in names if data.get(key) is not None}))
    fields.setdefault("magmoms", fields.pop("initial_magmoms", None))
    return Atoms(**fields)


def _from_pymatgen(source: Source, data: dict[str, Any]) -> Atoms:
    lattice, sites, symbols = data["lattice"], data["sites"], []
    for number, site in enumerate(sites, 1):
        species, *others = site["species"]
        if others or abs(species.get("occu", 1) - 1) > 1e-3:
            raise source.fault(f"site {number} is partly occupied. Give an ordered cell with one atom on each site")
        if (symbol := element_named(species["element"])) is None:
            raise source.fault(f"site {number} holds `{species['element'][:40]}`, which is no element. Remove it")
        symbols.append(symbol)
    key = "abc" if all("abc" in site for site in sites) else "xyz"
    given_ad = np.array([site[key] for site in sites], float).reshape(-1, 3)
    atoms = bulk(symbols, given_ad, np.array(lattice["matrix"], float), None if key == "abc" else 1.0)
    atoms.pbc = lattice.get("pbc", True)
    moment_ax = np.array([_moment(site) for site in sites]).reshape(-1, 3)
    atoms.set_initial_magnetic_moments(moment_ax if moment_ax[:, :2].any() else moment_ax[:, 2])
    return atoms


def _moment(site: dict[str, Any]) -> list[float]:
    """Return a site's `magmom`, which is a number, a vector or a Magmom, or else its species' `spin`, as a vector."""
    species = site["species"][0]
    spin = species.get("spin") or (species.get("properties") or {}).get("spin")
    moment = (site.get("properties") or {}).get("magmom", spin)
    moment = moment.get("moment", moment.get("data")) if isinstance(moment, dict) else moment
    if isinstance(moment, list) and len(moment) == 3:
        return [float(x) for x in moment]
    return [0.0, 0.0, moment if isinstance(moment, int | float) else 0.0]
