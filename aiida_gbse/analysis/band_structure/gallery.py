"""The plots of a band structure that `aiida-gbse plot` was asked for."""

from collections.abc import Iterator

from aiida_gbse.analysis.band_structure.plots import dos_picture, path_picture
from aiida_gbse.analysis.band_structure.record import BandStructure
from aiida_gbse.analysis.gallery import Choices, Plot
from aiida_gbse.errors import GbseError

_PICTURES = {"bands": path_picture, "dos": dos_picture}


def asked_band_plots(bands: BandStructure, kinds: tuple[str, ...], choices: Choices) -> Iterator[Plot]:
    """Those of these kinds, or both if none is named."""
    if set(kinds) - _PICTURES.keys() or choices.levels or choices.spin:
        raise GbseError(
            f"{bands.title} is a band structure, which has no excitons. Its kinds of plot are bands and dos, and "
            "they take no --level or --triplets."
        )
    for kind in kinds or _PICTURES:
        yield Plot(kind, _PICTURES[kind](bands, bands.title, choices.range_ev))
