"""Exchange-correlation functionals, from libxc through PySCF, and the Fock exchange that a hybrid adds."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from pyscf.dft import libxc, numint
from scipy.special import erf

from aiida_gbse.errors import SettingsError
from aiida_gbse.functional_names import has_stray_dash, libxc_code
from aiida_gbse.isdf.coulomb import Interaction
from aiida_gbse.remarks import note

# Where CRYSTAL means another functional by a name than libxc does.
_NOT_AS_IN_CRYSTAL = {
    "HYB_GGA_XC_B3LYP": "B3LYP here has the RPA form of the VWN correlation, as in libxc. CRYSTAL's has VWN5: for "
    'that, set functional = "b3lyp5".',
    "HYB_GGA_XC_B3PW91": "B3PW here has the local correlation of Perdew and Wang, as in libxc. CRYSTAL's has VWN5.",
    "B97": 'B97 here is the hybrid that CRYSTAL calls B97H. For the GGA, set functional = "b97-d".',
}
_EMPTY_DENSITY, _POINTS_AT_A_TIME = 1e-9, 2**15
# A GGA's correlation potential diverges for a spin that is absent, so each has at least this share of the other.
_LEAST_SHARE = 1e-4
_ADVICE = 'Use one such as "pbe", "hse06", "pbe0" or "hf"'


@dataclass(frozen=True)
class FockShare:
    """A hybrid's fractions of Fock exchange: it acts through v(r) = [short · erfc(ωr) + long · erf(ωr)] / r.

    ω is in 1/bohr. PBE0 has short = long = 1/4, and HSE06 has short = 1/4 and long = 0.
    """

    short: float
    long: float
    omega: float

    @property
    def interaction(self) -> Interaction:
        """The same v(r), as short / r + (long − short) erf(ωr) / r."""
        return Interaction(self.short, lambda r_i: (self.long - self.short) * erf(self.omega * r_i) / r_i)


@dataclass(frozen=True)
class Functional:
    """An LDA or a GGA, a hybrid of one, or Hartree-Fock. `code` is what libxc is given, and `kind` what it calls it."""

    name: str
    code: str
    kind: str
    fock: FockShare | None

    @classmethod
    def named(cls, name: str) -> Self:
        """The functional of this name, or of this formula of PySCF's.

        Meta-GGAs, non-local correlation and a name that would be read as a difference are refused.
        """
        code = libxc_code(name)
        try:
            kind, is_hybrid, is_nonlocal = libxc.xc_type(code), libxc.is_hybrid_xc(code), libxc.is_nlc(code)
            omega, long, short = numint.NumInt().rsh_and_hybrid_coeff(code)
        except (KeyError, ValueError, IndexError, RuntimeError, AssertionError):
            raise SettingsError(f"The built-in SCF knows no functional `{name}`. {_ADVICE}.") from None
        if is_nonlocal or kind not in (("LDA", "GGA", "HF") if is_hybrid else ("LDA", "GGA")):
            what = "has non-local correlation" if is_nonlocal else "is neither an LDA nor a GGA, nor a hybrid of one"
            raise SettingsError(
                f"The functional `{name}` {what}, which the built-in SCF does not support. {_ADVICE}, or read the "
                "mean field from a CRYSTAL output."
            )
        if has_stray_dash(code):
            raise SettingsError(
                f"The built-in SCF knows no functional `{name}`, whose dash PySCF would read as a minus sign. "
                f'{_ADVICE}, libxc\'s full name, or a formula such as "0.3*HF + 0.7*PBE, PBE".'
            )
        if not is_hybrid and not any("X" in part for part in _parts(code)):
            raise SettingsError(f"The functional `{name}` has no exchange. {_ADVICE}.")
        return cls(name, code, kind, FockShare(short, long if omega else short, abs(omega)) if is_hybrid else None)

    @property
    def remarks(self) -> tuple[str, ...]:
        """A warning if it lacks correlation, or a note if CRYSTAL means another by its name."""
        if self.kind != "HF" and not any("C" in part for part in _parts(self.code)):
            return (f'The functional `{self.name}` has no correlation. Name both parts, as in "b88,lyp".',)
        difference = _NOT_AS_IN_CRYSTAL.get(self.code.upper())
        return (note(difference),) if difference else ()

    def slopes(self, density_zci: np.ndarray) -> np.ndarray:
        """∂e/∂ρ and, for a GGA, ∂e/∂∇ρ as [z, c, ...], from each spin's ρ and ∇ρ.

        e is the semilocal energy per volume. A closed shell has the whole density as its one spin.
        """
        flat_zci = density_zci.reshape(*density_zci.shape[:2], -1)
        slope_zci, filled_i = np.zeros(flat_zci.shape), np.flatnonzero(flat_zci[:, 0].sum(axis=0) > _EMPTY_DENSITY)
        for start in range(0, len(filled_i) if self.kind != "HF" else 0, _POINTS_AT_A_TIME):
            some_i = filled_i[start : start + _POINTS_AT_A_TIME]
            given, spin = flat_zci[:, :, some_i], len(flat_zci) - 1
            found = numint.NumInt().eval_xc_eff(self.code, _regular(given) if spin else given[0], deriv=1, spin=spin)
            slope_zci[:, :, some_i] = found[1]
        return slope_zci.reshape(density_zci.shape)

    @property
    def has_gradient(self) -> bool:
        return self.kind == "GGA"

    @property
    def pseudopotential_family(self) -> str:
        """The family of GTH pseudopotentials that suits it. PADE is that of the LDA."""
        return "PBE0" if self.fock else "PBE" if self.has_gradient else "PADE"


def _regular(density_zci: np.ndarray) -> np.ndarray:
    """Two spins' ρ and any ∇ρ, as libxc can take them."""
    least_zci = _LEAST_SHARE * (density_zci.shape[1] > 1) * density_zci[::-1]
    density_zci = np.where(density_zci[:, :1] > least_zci[:, :1], density_zci, least_zci)
    # Midway between opposite moments the gradients cancel, and libxc's |∇ρ|² could be negative by rounding.
    gradient_zxi = density_zci[:, 1:]
    cancel_i = (gradient_zxi.sum(axis=0) ** 2).sum(axis=0) < 1e-13 * (gradient_zxi**2).sum(axis=(0, 1))
    gradient_zxi[0][:, cancel_i] *= 1 + 1e-5
    return density_zci


def _parts(code: str) -> list[str]:
    """What each of libxc's terms in it stands for: X, C, XC, or K for kinetic energy."""
    return [_part_by_number().get(number, "XC") for number, _ in libxc.parse_xc(code)[1]]


@cache
def _part_by_number() -> dict[int, str]:
    names = ((re.match(r"(?:HYB_)?(?:LDA|GGA)_(XC|[XCK])(_|$)", name), n) for name, n in libxc.XC_CODES.items())
    return {number: found[1] for found, number in names if found}
