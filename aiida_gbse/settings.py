"""The one definition of every input: the settings file, the protocols, and what each stage is told.

Energies are in eV and lengths in ångström, but for `fitting.omega`, which the literature gives in 1/bohr.
"""

import difflib
from collections.abc import Mapping
from os.path import isfile
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from aiida_gbse.basis_names import (
    AUTOMATIC,
    BasisNames,
    Moments,
    canonical_basis,
    canonical_hubbard_u,
    canonical_moments,
    file_in_table,
    looks_like_a_file,
)
from aiida_gbse.errors import MissingFileError, SettingsError
from aiida_gbse.media import Medium, canonical_medium, image_constant
from aiida_gbse.text import read_toml

Protocol = Literal["fast", "balanced", "stringent"]
Singularity = Literal["integrated", "displaced"]
Matrices = Literal["printed", "gred"]
FittingSize = Literal["small", "medium", "large", "huge"]
FittingMethod = Literal["gaussians", "points"]
Parameter = Literal["kgrid", "screening", "metric", "fitting", "bands", "basis", "quasiparticles"]
QuasiparticleMethod = Literal["g0w0", "evgw0", "file"]
Lineshape = Literal["gaussian", "lorentzian"]
BasisLevel = Annotated[int, Field(ge=0, le=2, strict=True)]
Count = Annotated[int, Field(ge=1, strict=True)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0.01, le=1)]
SmallWeight = Annotated[float, Field(ge=1e-9, le=1e-2)]
Grid = Annotated[tuple[Count, ...], Field(min_length=1, max_length=3)]
Tolerances = tuple[Count, Count, Count, Count, Count]
Vector = Annotated[tuple[float, ...], Field(min_length=1, max_length=3)]
StartingMoments = Annotated[Moments, BeforeValidator(canonical_moments)]
HubbardU = Annotated[dict[str, float] | None, BeforeValidator(canonical_hubbard_u)]
Dielectric = Annotated[Medium, BeforeValidator(canonical_medium)]
Distance = Annotated[float, Field(ge=0.1, le=1000)]


class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


_SCF_KEYS = (
    *("basis", "dimension", "keep_cell", "functional", "kgrid", "max_cycles", "mixing", "overlap_cutoff"),
    "magnetic_moments",
)
# For each source: the keys that it can start from, each with the other keys that then have an effect.
_STARTS: dict[str, dict[str, tuple[str, ...]]] = {
    "file": {"path": ("basis", "structure", "dimension")},
    "pyscf": {"structure": (*_SCF_KEYS, "pseudo", "cutoff", "hubbard_u")},
    "crystal": {
        "calculation": ("matrices",),
        "wavefunction": ("basis", "structure", "dimension", "matrices"),
        "deck": ("geometry", "matrices"),
        "structure": (*_SCF_KEYS, "tolerances", "basis_family", "plugin", "matrices"),
    },
}
_CHOICES = (
    *("protocol", "source", "matrices", "plugin", "method", "size", "metric", "model", "singularity", "gauge"),
    *("parameters", "given_gap", "lineshape"),
)
FILE_KEYS = ("path", "structure", "basis", "deck", "geometry", "wavefunction")
# Every key that may name a file, with its table.
FILE_SETTINGS = (*(("mean_field", key) for key in FILE_KEYS), ("fitting", "basis"), ("quasiparticles", "path"))


class MeanFieldSettings(_Model):
    """The ground state and its bands. Which keys apply depends on the `source`."""

    source: Literal["file", "pyscf", "crystal"] = Field(
        description="Read a finished mean field, or run the built-in SCF or CRYSTAL."
    )
    path: str | None = Field(
        None, description="For `file`: a properties output or GRED.DAT of CRYSTAL, or a mean-field HDF5 file."
    )
    basis: BasisNames = Field(
        None,
        description="The orbital basis: a name, a basis file or a d12 deck. For `pyscf` it may be `auto`, or a table "
        "of names by element, and what is left out is automatic. For `file`, it restores rounded exponents.",
    )
    structure: str | None = Field(
        None,
        description="A structure file, or the input of a DFT code. For `file`, it restores the exact geometry.",
    )
    dimension: Literal[1, 2, 3] | None = Field(
        None, description="The number of periodic directions, if the structure's file does not mark them."
    )
    keep_cell: bool | None = Field(
        None, description="Run the SCF in the cell as given, and not in the standard primitive cell."
    )
    functional: str | None = Field(None, description="An LDA, a GGA, a hybrid of one, or hf. PBE if left out.")
    kgrid: Grid | None = Field(None, description="The k grid of the SCF; by the protocol if left out.")
    max_cycles: Count | None = Field(None, description="The most SCF iterations: 60 for pyscf, 200 for crystal.")
    mixing: Share | None = Field(
        None, description="The share of the new density or Fock matrix in each cycle: 0.6 for pyscf, 0.3 for crystal."
    )
    overlap_cutoff: SmallWeight | None = Field(
        None,
        description="Eigenvectors of the overlap matrix with smaller eigenvalues are dropped: 1e-7 for pyscf. For "
        "crystal it sets LDREMO, rounded up to a multiple of 1e-5.",
    )
    magnetic_moments: StartingMoments = Field(
        None,
        description="The moments that a magnet's SCF starts from, in Bohr magnetons: a table by element, or a list by "
        "atom of the structure. The structure's own if left out; all zeros ask for a closed shell.",
    )
    hubbard_u: HubbardU = Field(None, description="For pyscf: the Hubbard U by element, eV.")
    pseudo: str | None = Field(None, description="For pyscf: the pseudopotential; the basis's own if left out.")
    cutoff: Positive | None = Field(None, description="For pyscf: the plane-wave cutoff of the density, eV.")
    tolerances: Tolerances | None = Field(None, description="For crystal: the five numbers of TOLINTEG.")
    deck: str | None = Field(None, description="For crystal: a d12 deck to run, with no keyword changed.")
    geometry: str | None = Field(None, description="For crystal: the fort.34 of a deck that says EXTERNAL.")
    wavefunction: str | None = Field(None, description="For crystal: the fort.9 of a finished SCF.")
    calculation: Count | str | None = Field(
        None, description="For crystal: the pk or UUID of a finished SCF job, ours or aiida-crystal-dft's."
    )
    matrices: Matrices | None = Field(None, description="For crystal: the form in which `properties` gives S and F.")
    basis_family: str | None = Field(None, description="For crystal: a basis family of aiida-crystal-dft.")
    plugin: Literal["aiida-gbse", "aiida-crystal-dft"] | None = Field(
        None, description="The plugin whose job runs CRYSTAL's SCF."
    )

    @field_validator("basis", mode="before")
    @classmethod
    def _basis_suits_source(cls, value: Any, info: ValidationInfo) -> BasisNames:
        is_table, source = isinstance(value, Mapping), info.data.get("source", "pyscf")
        if source != "pyscf" and (is_table or str(value).lower() == AUTOMATIC):
            form = "a table by element" if is_table else "`auto`"
            raise ValueError(f'{form} needs source = "pyscf": with source = "{source}", give one name or file')
        return canonical_basis(value)

    @model_validator(mode="after")
    def _suits_source(self) -> Self:
        given, starts = self.model_dump(exclude_defaults=True), _STARTS[self.source]
        start = next((key for key in starts if key in given), None)
        if start is None:
            raise ValueError(f'source = "{self.source}" needs ' + " or ".join(f"`{key}`" for key in starts))
        context = f'source = "{self.source}"' + (f" and `{start}`" if len(starts) > 1 else "")
        for key in given:
            if key not in ("source", start, *starts[start]):
                raise ValueError(f"`{key}` has no effect with {context}: remove it")
        if self.plugin == "aiida-crystal-dft" and self.basis_family is None:
            raise ValueError("aiida-crystal-dft takes its basis from a family: give `basis_family`, and no `basis`")
        if self.plugin == "aiida-crystal-dft" and self.keep_cell:
            raise ValueError("aiida-crystal-dft always runs the primitive cell: remove `keep_cell` or `plugin`")
        if (self.source, start) == ("crystal", "structure") and (self.basis is None) == (self.basis_family is None):
            raise ValueError(f"{context} need a `basis` or a `basis_family`, and not both")
        return self

    @property
    def single_basis(self) -> str | None:
        """The name or file that is the basis of all elements. None for a table by element, which only pyscf takes."""
        return None if isinstance(self.basis, dict) else self.basis


class FittingSettings(_Model):
    """Density fitting: products of orbitals, expanded in auxiliary Gaussians or interpolated from points."""

    method: Literal["auto", "gaussians", "points"] = Field(
        "auto",
        description="`auto` is `points` for a mean field of the built-in SCF, unless a setting asks for Gaussians.",
    )
    basis: str = Field(
        "auto", description="The auxiliary basis: `auto`, a Basis Set Exchange name, or a file in CRYSTAL's format."
    )
    size: FittingSize = Field(
        "medium", description="The precision of the fit: how many points, or automatic auxiliary functions, it has."
    )
    metric: Literal["overlap", "attenuated"] | None = Field(
        None, description="The norm that the Gaussian fit minimises; `overlap` if left out."
    )
    omega: Positive | None = Field(
        None, description="The ω of the attenuated metric erfc(ωr)/r, in 1/bohr; 0.5 if left out."
    )
    regularization: float = Field(
        0.0, ge=0, description="Added to the metric's diagonal, to damp nearly dependent auxiliary functions."
    )

    @model_validator(mode="after")
    def _omega_needs_attenuation(self) -> Self:
        if self.metric != "attenuated" and self.omega is not None:
            raise ValueError('`omega` has no effect with the overlap metric: set metric = "attenuated" or remove it')
        return self


class ScreeningSettings(_Model):
    """The static screening."""

    model: Literal["rpa", "none"] = Field("rpa", description="The random-phase approximation, or no screening.")
    kgrid: Grid | None = Field(None, description="The k grid of the polarizability; from `spacing` if left out.")
    spacing: Positive | None = Field(None, description="The largest distance between k points, 1/Å.")
    scissor: bool = Field(True, description="Whether the screening uses the scissor-shifted bands.")


class QuasiparticleSettings(_Model):
    """Quasiparticle energies in place of the mean field's. An empty table asks for G0W0."""

    method: QuasiparticleMethod = Field(
        "g0w0",
        description="G0W0; `evgw0`, which iterates the energies in G; or a `file` of another code's corrections.",
    )
    kgrid: Grid | None = Field(None, description="The k and q grid of the self-energy; from `spacing` if left out.")
    spacing: Positive | None = Field(None, description="The largest distance between k points, 1/Å.")
    basis_level: BasisLevel | None = Field(
        None,
        description="How far the built-in SCF's automatic basis is extended for the high empty states: 0, 1 or 2. By "
        "the protocol if left out.",
    )
    path: str | None = Field(None, description="For `file`: the table of k points, bands and energies, as text.")

    @model_validator(mode="after")
    def _suits_method(self) -> Self:
        if (self.method == "file") != (self.path is not None):
            raise ValueError('method = "file" and `path` go together: give both, or neither')
        for key in ("kgrid", "spacing", "basis_level"):
            if self.method == "file" and getattr(self, key) is not None:
                raise ValueError(f'`{key}` has no effect with method = "file": remove it')
        return self


class EnvironmentInput(_Model):
    """The dielectric half-spaces around a sheet. They lower both its gap and its excitons' binding."""

    above: Dielectric = Field(
        1.0,
        description="The medium towards +z, from which the light comes: an optical dielectric constant, two for along "
        'and across the sheet, or a name such as "hBN" or "SiO2".',
    )
    below: Dielectric = Field(1.0, description="The medium towards −z, likewise.")
    distance: Distance | tuple[Distance, Distance] | None = Field(
        None,
        description="From the outermost nuclei to each medium, Å, or two for above and below. If left out, the media "
        "touch the atoms' van der Waals spheres.",
    )
    given_gap: Literal["vacuum", "embedded"] = Field(
        "vacuum",
        description="What a gap, a scissor or a table that you give stands for: the free-standing sheet, whose gap the "
        "environment then lowers, or the sheet in this environment.",
    )

    @field_validator("distance", mode="wrap")
    @classmethod
    def _one_message(cls, value: Any, check: ValidatorFunctionWrapHandler) -> Any:
        try:
            return check(value)
        except ValidationError:
            raise ValueError("give one distance between 0.1 and 1000 Å, or two for above and below") from None


class ExcitonSettings(_Model):
    """The electron-hole Hamiltonian."""

    kgrid: Grid | None = Field(None, description="The k grid of the excitons; from `spacing` if left out.")
    spacing: Positive | None = Field(None, description="The largest distance between k points, 1/Å.")
    valence: Count | None = Field(None, description="The number of valence bands; from `window` if left out.")
    conduction: Count | None = Field(None, description="The number of conduction bands; from `window` if left out.")
    window: Positive = Field(
        2.0, description="Include every band that has a transition within this many eV of the direct gap."
    )
    scissor: float | None = Field(None, description="A rigid shift of the conduction bands, eV.")
    gap: Positive | None = Field(None, description="Instead of `scissor`: the direct gap to shift the bands to, eV.")
    momentum: Vector | None = Field(
        None, description="The excitons' momentum, in fractions of the reciprocal vectors; zero if left out."
    )
    states: Count = Field(
        20,
        description="How many singlets, and how many triplets. With spin–orbit coupling on the protocol's own k "
        "grid, the default is doubled up to three times while all are dark.",
    )
    triplets: bool = Field(True, description="Whether to solve for triplets too.")
    tamm_dancoff: bool = Field(
        True, description="Whether to make the Tamm–Dancoff approximation. `false` solves the full BSE."
    )
    singularity: Singularity = Field("integrated", description="The treatment of the singular terms at q = 0.")
    displacements: Annotated[tuple[Vector, ...], Field(min_length=1)] | None = Field(
        None, description="For `displaced`: the fractional shifts Δk; ± one grid step along each axis if left out."
    )
    spin_orbit: bool = Field(False, description="Whether the bands and the excitons have spin-orbit coupling.")
    spin_axis: tuple[float, float, float] | None = Field(
        None,
        description="With `spin_orbit`: the Cartesian direction of a magnet's moments, and that along which spin is "
        "measured; z if left out.",
    )
    patch: bool | None = Field(
        None,
        description="Whether a bulk crystal's levels come from a dense patch of k points around the direct gap. If "
        "left out, they do for a weakly bound exciton, unless you give `kgrid` or `spacing`.",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.scissor and self.gap is not None:
            raise ValueError("give `scissor` or `gap`, not both")
        if self.displacements and self.singularity != "displaced":
            raise ValueError('`displacements` has no effect unless singularity = "displaced"')
        if any(all(x == round(x) for x in shift) for shift in self.displacements or ()):
            raise ValueError("a displacement must not be zero or a reciprocal lattice vector")
        if self.spin_axis and not self.spin_orbit:
            raise ValueError("`spin_axis` has no effect without spin_orbit = true")
        if self.spin_axis and not any(self.spin_axis):
            raise ValueError("`spin_axis` must not be zero: give a direction, as in [1, 0, 0]")
        if self.spin_orbit and (not self.tamm_dancoff or self.singularity == "displaced"):
            other = "tamm_dancoff = false" if not self.tamm_dancoff else 'singularity = "displaced"'
            raise ValueError(f"spin_orbit = true does not work with {other}: remove one of them")
        return self

    @property
    def coupling(self) -> "SpinOrbitInput | None":
        """What the stages are told of spin-orbit coupling, or None without it."""
        return SpinOrbitInput(axis=self.spin_axis or SpinOrbitInput().axis) if self.spin_orbit else None


class AbsorptionSettings(_Model):
    """The optical spectrum."""

    enabled: bool = Field(True, description="Whether to compute the spectrum.")
    broadening: float = Field(
        0.1,
        ge=1e-4,
        description="The width of a line, eV: a Gaussian's standard deviation, or a Lorentzian's half-width.",
    )
    lineshape: Lineshape = Field("gaussian", description="The shape of a line.")
    gauge: Literal["length", "velocity"] = Field(
        "length", description="Whether absorption is computed from position or velocity matrix elements."
    )
    max_energy: Positive | None = Field(
        None, description="The end of the spectrum, eV; just above the highest transition if left out."
    )


class PathInput(_Model):
    """A path of exciton momenta."""

    path: str | tuple[str | Vector, ...] | None = Field(
        None,
        description='Special points, as in "GMKG", where a comma is a jump; or a list of names and fractional '
        "vectors. The lattice's usual path if left out.",
    )
    points: Count = Field(30, le=10_000, description="The approximate number of momenta, including the path's corners.")

    @field_validator("path", mode="wrap")
    @classmethod
    def _one_message(cls, value: Any, check: ValidatorFunctionWrapHandler) -> Any:
        try:
            return check(value)
        except ValidationError:
            raise ValueError('give names, as in "GMKG", or a list of corners, as in ["G", [0.1, 0.0]]') from None


class DispersionSettings(PathInput):
    """The lowest excitons along a path. An empty table asks for them with these defaults."""

    states: Count = Field(6, description="How many singlets, and how many triplets, at each momentum.")


class ConvergenceSettings(_Model):
    """What `converge` does. A single run does not read it."""

    tolerance: Positive = Field(0.01, description="The largest error bar allowed, all parameters together, eV.")
    parameters: Annotated[tuple[Parameter, ...], Field(min_length=1)] | None = Field(
        None,
        description="The list of parameters to converge. If left out, all that the calculation has: `metric` only "
        "with a Gaussian fit, `basis` only with the built-in SCF, and `quasiparticles` only with `g0w0` or `evgw0`.",
    )
    levels: Count = Field(
        1,
        description="How many singlet levels, and how many triplet levels, to converge. A magnet, or a run with "
        "spin-orbit coupling, converges this many of its lowest levels, and at least all up to the first bright one.",
    )
    max_runs: Count = Field(30, description="The budget: the largest number of runs.")
    max_core_hours: Positive = Field(
        10.0, description="The budget: no run starts if it is expected to take the total above this."
    )


class NumericsSettings(_Model):
    """The approximations made for speed."""

    tolerance: Positive = Field(0.002, description="How far they may move an exciton's energy in total, eV.")
    symmetry: bool = Field(True, description="Whether to use the crystal's point group.")


class _AnyScfInput(_Model):
    """What every SCF code is told."""

    protocol: Protocol = "balanced"
    dimension: Literal[1, 2, 3] | None = None
    keep_cell: bool | None = None
    functional: str | None = None
    kgrid: Grid | None = None
    max_cycles: Count | None = None
    mixing: Share | None = None
    overlap_cutoff: SmallWeight | None = None
    magnetic_moments: StartingMoments = None


class ScfInput(_AnyScfInput):
    """What the built-in SCF is told, beside the structure. In a job, a basis file travels separately."""

    basis: Annotated[BasisNames, BeforeValidator(canonical_basis)] = None
    pseudo: str | None = None
    cutoff: Positive | None = None
    hubbard_u: HubbardU = None
    basis_tolerance: Positive | None = Field(
        None, description="For a convergence: mend the basis, even a named one, to this many eV, not the protocol's."
    )
    basis_level: BasisLevel = Field(0, description="For G0W0: how far the automatic basis is extended beyond that.")

    def basis_of(self, symbol: str) -> str | None:
        """The name or file that the user gave for this element's basis, or None where it is automatic."""
        return self.basis.get(symbol) if isinstance(self.basis, dict) else self.basis


class CrystalInput(_AnyScfInput):
    """What a CRYSTAL deck is written from, beside the structure. `basis` is a name; a file travels separately."""

    basis: str | None = None
    tolerances: Tolerances | None = None


class IntegralsInput(_Model):
    """What the integrals stage is told. An auxiliary basis other than `auto` travels separately."""

    size: FittingSize = "medium"
    omega: Positive | None = Field(None, description="None is the overlap metric.")
    method: FittingMethod = "gaussians"


class Sampling(_Model):
    """A k grid, or the rule that makes one from the lattice."""

    kgrid: Grid | None = None
    spacing: Positive | None = None
    protocol: Protocol | None = Field(None, description="Gives the spacing, by dimension, when both are left out.")


class ScreeningInput(_Model):
    """What the screening stage is told. The kernel reads the grid, scissor and fit back from its file."""

    model: Literal["rpa", "none"] = "rpa"
    screening_grid: Sampling
    exciton_grid: Sampling
    regularization: float = Field(0.0, ge=0)
    scissor: float | None = None
    gap: Positive | None = None
    scissor_in_screening: bool = True
    singularity: Singularity = "integrated"
    displacements: tuple[Vector, ...] | None = None
    symmetry: bool = True
    tolerance: Positive = 0.002


class QuasiparticleInput(_Model):
    """What the quasiparticle stage is told. It makes its own fit by points. The table of `file` travels separately."""

    method: QuasiparticleMethod = "g0w0"
    grid: Sampling = Sampling(protocol="balanced")
    size: FittingSize = "medium"


class SpinOrbitInput(_Model):
    """Asks a stage for spinor bands. Their components are up and down along `axis`, as a magnet's spins are."""

    axis: tuple[float, float, float] = (0.0, 0.0, 1.0)


class KernelInput(_Model):
    """What the kernel stage is told."""

    valence: Count | None = None
    conduction: Count | None = None
    window: Positive = 2.0
    tolerance: Positive = 0.002
    momentum: Vector | None = None
    tamm_dancoff: bool = True
    dispersion: PathInput | None = None
    spin_orbit: SpinOrbitInput | None = None


class SolveInput(_Model):
    """What the solve stage is told."""

    states: Count = 20
    triplets: bool = True
    absorption: AbsorptionSettings = AbsorptionSettings()
    dispersion_states: Count = DispersionSettings().states
    patch: Literal["never", "auto", "always"] = "never"
    until_bright: bool = False


class SurveyInput(_Model):
    """What the band survey of a convergence is told: the screening of its own small grid, and the first window."""

    screening: ScreeningInput
    valence: Count
    conduction: Count
    states: Count = 20
    triplets: bool = True
    spin_orbit: SpinOrbitInput | None = None
    environment: EnvironmentInput | None = None


class ResponseInput(_Model):
    """How the band structure's static response is computed, as in [screening]."""

    screening_grid: Sampling
    scissor_in_screening: bool = True


class EmbeddingInput(_Model):
    """The stages that give a band structure its environment's shift."""

    integrals: IntegralsInput
    screening: ScreeningInput
    environment: EnvironmentInput


class BandStructureInput(_Model):
    """What the band structure is told: the scissor, as in [excitons], and its `response` unless it has none."""

    scissor: float | None = None
    gap: Positive | None = None
    response: ResponseInput | None = None
    spin_orbit: SpinOrbitInput | None = None
    embedding: EmbeddingInput | None = None


# Each protocol as its differences from the defaults above.
_PROTOCOLS: dict[str, dict[str, dict[str, Any]]] = {
    "fast": {
        "fitting": {"size": "small"},
        "excitons": {"window": 1.0},
        "numerics": {"tolerance": 0.01},
    },
    "balanced": {},
    "stringent": {
        "fitting": {"size": "large"},
        "excitons": {"window": 4.0},
        "numerics": {"tolerance": 0.001},
    },
}
# By dimension, 1/Å: a bulk crystal cannot afford a sheet's density of k points.
EXCITON_SPACING: dict[str, dict[int, float]] = {
    "fast": {1: 0.04, 2: 0.17, 3: 0.35},
    "balanced": {1: 0.02, 2: 0.07, 3: 0.18},
    "stringent": {1: 0.012, 2: 0.04, 3: 0.12},
}
# A chain's polarizability comes from a narrow valley, and its k points are cheap.
SCREENING_SPACING: dict[str, dict[int, float]] = {
    "fast": {1: 0.06, 2: 0.35, 3: 0.35},
    "balanced": {1: 0.035, 2: 0.2, 3: 0.2},
    "stringent": {1: 0.02, 2: 0.14, 3: 0.14},
}
# The most atoms in the supercell of a bulk crystal's exciton or screening grid, unless `fast` has more. In a dense
# crystal such as diamond the spacing alone would take hours, and a wide exciton has its patch.
MOST_SUPERCELL_ATOMS = {"balanced": 2 * 12**3, "stringent": 2 * 18**3}
QUASIPARTICLE_SPACING: dict[str, dict[int, float]] = {
    "fast": {1: 0.12, 2: 0.3, 3: 0.45},
    "balanced": {1: 0.08, 2: 0.16, 3: 0.32},
    "stringent": {1: 0.05, 2: 0.11, 3: 0.22},
}
BASIS_LEVEL = {"fast": 0, "balanced": 1, "stringent": 2}


ModelT = TypeVar("ModelT", bound=BaseModel)


class Settings(_Model):
    """A whole settings file. The protocol fills in whatever is left out."""

    label: str = Field("", description="A name for the table, the plots and the AiiDA WorkChain.")
    protocol: Protocol = Field("balanced", description="The set of defaults for whatever is left out.")
    mean_field: MeanFieldSettings | None = Field(None, description="May be left out where nodes give the mean field.")
    fitting: FittingSettings = FittingSettings()
    screening: ScreeningSettings = ScreeningSettings()
    quasiparticles: QuasiparticleSettings | None = None
    environment: EnvironmentInput | None = None
    excitons: ExcitonSettings = ExcitonSettings()
    absorption: AbsorptionSettings = AbsorptionSettings()
    dispersion: DispersionSettings | None = None
    convergence: ConvergenceSettings = ConvergenceSettings()
    numerics: NumericsSettings = NumericsSettings()

    @model_validator(mode="before")
    @classmethod
    def _apply_protocol(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        filled = dict(data)
        for section, values in _PROTOCOLS.get(str(data.get("protocol")), {}).items():
            # A table that is None by default asks for something, which a protocol must not do for the user.
            given = data.get(section, None if cls.model_fields[section].default is None else {})
            if isinstance(given, BaseModel):
                given = given.model_dump(exclude_unset=True)
            if isinstance(given, Mapping):
                filled[section] = {**values, **given}
        return filled

    @model_validator(mode="after")
    def _points_have_no_gaussian_settings(self) -> Self:
        if self.fitting.method == "points" and (named := self._gaussian_settings()):
            raise ValueError(
                f'fitting.method = "points" cannot go with {" or ".join(named)}, which only the Gaussian fit has: '
                f'remove {"them" if named[1:] else "it"}, or set fitting.method = "gaussians"'
            )
        return self

    @model_validator(mode="after")
    def _one_source_of_the_gap(self) -> Self:
        if self.quasiparticles and (self.excitons.scissor or self.excitons.gap):
            key = "gap" if self.excitons.gap else "scissor"
            raise ValueError(f"[quasiparticles] and `excitons.{key}` both set the gap: remove one of them")
        return self

    @model_validator(mode="after")
    def _environment_suits_the_rest(self) -> Self:
        if self.environment is None:
            return self
        if self.excitons.singularity == "displaced":
            raise ValueError('[environment] does not work with singularity = "displaced": remove one of them')
        is_given = self.excitons.gap or self.excitons.scissor or self.quasiparticle_table()
        if self.environment.given_gap == "embedded" and not is_given:
            raise ValueError("`environment.given_gap` has no effect unless you give a gap, a scissor or a table")
        return self

    @model_validator(mode="after")
    def _patch_suits_the_rest(self) -> Self:
        if self.excitons.patch and (named := self._against_a_patch()):
            raise ValueError(f"excitons.patch = true does not work with {named[0]}: remove one of them")
        return self

    def _against_a_patch(self) -> list[str]:
        """Return the names of those settings that were given and that a patch cannot have."""
        excitons = self.excitons
        given = {
            "`excitons.momentum`": any(excitons.momentum or ()),
            "[dispersion]": self.dispersion is not None,
            "[environment]": self.environment_input() is not None,
            "tamm_dancoff = false": not excitons.tamm_dancoff,
            'singularity = "displaced"': excitons.singularity == "displaced",
            'screening.model = "none"': self.screening.model == "none",
        }
        return [name for name, is_given in given.items() if is_given]

    @model_validator(mode="after")
    def _basis_can_be_extended(self) -> Self:
        level, source = self.quasiparticles and self.quasiparticles.basis_level, self.mean_field
        if level is None or source is None:
            return self
        if source.source != "pyscf":
            raise ValueError(
                "`quasiparticles.basis_level` extends the basis of the built-in SCF, and has no effect with "
                f'mean_field.source = "{source.source}": remove it'
            )
        if level and source.single_basis:
            raise ValueError(
                "`quasiparticles.basis_level` extends only the automatic basis, and has no effect with "
                f'mean_field.basis = "{source.single_basis}": remove one of them'
            )
        return self

    def _gaussian_settings(self) -> list[str]:
        """Return the names of those settings that were given and that only the Gaussian fit has."""
        fitting = self.fitting
        given = {
            "`fitting.basis`": fitting.basis != "auto",
            "`fitting.metric`": fitting.metric is not None,
            "`fitting.omega`": fitting.omega is not None,
            "`fitting.regularization`": fitting.regularization > 0,
            'excitons.singularity = "displaced"': self.excitons.singularity == "displaced",
            '"metric" in `convergence.parameters`': "metric" in (self.convergence.parameters or ()),
        }
        return [name for name, is_given in given.items() if is_given]

    def fitting_method(self, mean_field: Mapping[str, Any] | None = None) -> FittingMethod:
        """Return the fit that a run makes. `mean_field` is the summary of its mean field, if that exists already.

        Without one, `auto` goes by the source, and a file counts as another program's.
        """
        if self.fitting.method != "auto":
            return self.fitting.method
        if mean_field is None:
            is_built_in = self.mean_field is not None and self.mean_field.source == "pyscf"
        else:
            # The SCF of release 0.1.0 did not measure this, and what was computed from its mean fields is reused.
            is_built_in = "basis_error_ev" in mean_field
        return "points" if is_built_in and not self._gaussian_settings() else "gaussians"

    def for_mean_field(self, mean_field: Mapping[str, Any] | None) -> Self:
        """Return these settings with `auto` replaced by the fit for a mean field that has this summary."""
        fitting = self.fitting.model_copy(update={"method": self.fitting_method(mean_field)})
        return self.model_copy(update={"fitting": fitting})

    def scf_input(self) -> ScfInput:
        asked, source, level = self.quasiparticles, self.mean_field, 0
        # Any other basis stays as it is, so that its mean field serves with G0W0 and without.
        is_automatic = source is None or (source.source == "pyscf" and source.single_basis is None)
        if asked and asked.method != "file" and is_automatic:
            level = BASIS_LEVEL[self.protocol] if asked.basis_level is None else asked.basis_level
        return self._mean_field_input(ScfInput).model_copy(update={"basis_level": level})

    def crystal_input(self) -> CrystalInput:
        return self._mean_field_input(CrystalInput)

    def integrals_input(self) -> IntegralsInput:
        fitting = self.fitting
        omega = (fitting.omega or 0.5) if fitting.metric == "attenuated" else None
        size = fitting.size if fitting.basis == "auto" else "medium"
        return IntegralsInput(size=size, omega=omega, method=self.fitting_method())

    def screening_input(self) -> ScreeningInput:
        excitons = self.excitons
        return ScreeningInput(
            model=self.screening.model,
            screening_grid=self._sampling(self.screening.kgrid, self.screening.spacing),
            exciton_grid=self._sampling(excitons.kgrid, excitons.spacing),
            regularization=self.fitting.regularization,
            scissor=excitons.scissor or None,
            gap=excitons.gap,
            scissor_in_screening=self.screening.scissor,
            singularity=excitons.singularity,
            displacements=excitons.displacements,
            symmetry=self.numerics.symmetry,
            tolerance=self.numerics.tolerance,
        )

    def quasiparticles_input(self) -> QuasiparticleInput | None:
        if (asked := self.quasiparticles) is None:
            return None
        if asked.method == "file":
            return QuasiparticleInput(method="file")
        grid = self._sampling(asked.kgrid, asked.spacing)
        return QuasiparticleInput(method=asked.method, grid=grid, size=self.fitting.size)

    def quasiparticle_table(self) -> Path | None:
        """Return the file of another code's quasiparticle energies, if the settings name one."""
        return Path(self.quasiparticles.path) if self.quasiparticles and self.quasiparticles.path else None

    def environment_input(self) -> EnvironmentInput | None:
        """Return None for a vacuum on both sides too, which needs no stage."""
        around = self.environment
        return around if around and max(map(image_constant, (around.above, around.below))) > 1 else None

    def kernel_input(self) -> KernelInput:
        excitons, along = self.excitons, self.dispersion
        return KernelInput(
            **excitons.model_dump(include={"valence", "conduction", "window", "tamm_dancoff"}),
            tolerance=self.numerics.tolerance,
            momentum=excitons.momentum if any(excitons.momentum or ()) else None,
            dispersion=PathInput(path=along.path, points=along.points) if along else None,
            spin_orbit=excitons.coupling,
        )

    def solve_input(self) -> SolveInput:
        excitons = self.excitons
        has_own_grid = excitons.kgrid or excitons.spacing
        is_free = excitons.patch is None and not (has_own_grid or self._against_a_patch())
        return SolveInput(
            patch="always" if excitons.patch else "auto" if is_free else "never",
            states=self.excitons.states,
            until_bright=excitons.spin_orbit and excitons.states == SolveInput().states and not has_own_grid,
            triplets=self.excitons.triplets,
            absorption=self.absorption,
            dispersion_states=(self.dispersion or DispersionSettings()).states,
        )

    def band_structure_input(self) -> BandStructureInput:
        screening, response = self.screening, None
        if screening.model == "rpa":
            grid = self._sampling(screening.kgrid, screening.spacing)
            response = ResponseInput(screening_grid=grid, scissor_in_screening=screening.scissor)
        excitons, embedding = self.excitons, None
        if around := self.environment_input():
            # The shift converges as fast as the screening does, so that grid serves for its q too.
            screened = self.screening_input()
            embedding = EmbeddingInput(
                integrals=IntegralsInput(size="small", method=self.fitting_method()),
                screening=screened.model_copy(update={"exciton_grid": screened.screening_grid}),
                environment=around,
            )
        return BandStructureInput(
            scissor=excitons.scissor or None,
            gap=excitons.gap,
            response=response,
            spin_orbit=excitons.coupling,
            embedding=embedding,
        )

    def _mean_field_input(self, model: type[ModelT]) -> ModelT:
        given = self.mean_field.model_dump(include=set(model.model_fields)) if self.mean_field else {}
        return model(protocol=self.protocol, **given)

    def _sampling(self, kgrid: tuple[int, ...] | None, spacing: float | None) -> Sampling:
        if kgrid:
            return Sampling(kgrid=kgrid)
        return Sampling(spacing=spacing) if spacing else Sampling(protocol=self.protocol)


def validate(model: type[ModelT], data: Mapping[str, Any], origin: str = "the settings") -> ModelT:
    """`model` from `data`, or a SettingsError that names each bad key."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise SettingsError(f"In {origin}: " + "; ".join(_describe(model, e) for e in error.errors()) + ".") from None


def _describe(model: type[BaseModel], problem: Mapping[str, Any]) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    if problem["type"] != "extra_forbidden":
        return f"{key}: " * bool(key) + problem["msg"].removeprefix("Value error, ")
    known = _keys(model)
    misplaced = [name for name in known if name.rpartition(".")[2] == problem["loc"][-1]]
    guesses = difflib.get_close_matches(key, known, n=1, cutoff=0.85) or misplaced
    guesses = guesses or difflib.get_close_matches(key, known, n=1, cutoff=0.75)
    return f"unknown key `{key}`" + (f" (did you mean `{guesses[0]}`?)" if guesses else ": remove it")


def _keys(model: type[BaseModel]) -> list[str]:
    keys = []
    for name, field in model.model_fields.items():
        keys.append(name)
        for inner in getattr(field.annotation, "__args__", (field.annotation,)):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                keys += [f"{name}.{key}" for key in _keys(inner)]
    return keys


def load_settings(path: str | Path) -> Settings:
    """Read a settings file. Paths in the result are absolute; a `basis` that names no file stays a name."""
    return settings_from(tables_of_one_run(Path(path)), Path(path))


def tables_of_one_run(path: Path) -> dict[str, Any]:
    """`read_tables`, for a file that must not be a study's."""
    data = read_tables(path)
    if "study" in data:
        raise SettingsError(f"{path} has a [study] table. Run it with `aiida-gbse study`, or remove the table.")
    return data


def read_tables(path: Path) -> dict[str, Any]:
    """The content of a settings file, with its keys and choices in small letters."""
    return in_small_letters(read_toml(path), str(path))


def in_small_letters(data: dict[str, Any], origin: str) -> dict[str, Any]:
    """A copy of the tables, with their keys and choices in small letters."""

    def lowered(name: str, value: Any) -> Any:
        if isinstance(value, dict):
            # A study's materials are named after files.
            keys = [key if name == "materials" else key.lower() for key in value]
            if len(set(keys)) < len(keys):
                raise SettingsError(f"In {origin}: `{max(keys, key=keys.count)}` is given twice. Remove one.")
            inner = ["" if name == "materials" else key for key in keys]
            return dict(zip(keys, map(lowered, inner, value.values()), strict=True))
        if isinstance(value, list):
            return [lowered(name, item) for item in value]
        is_choice = isinstance(value, str) and (name in _CHOICES or (name, value.lower()) == ("basis", "auto"))
        return value.lower() if is_choice else value

    return lowered("", data)


def settings_from(data: dict[str, Any], path: Path) -> Settings:
    """The settings that `data` would give as the content of the file `path`. Its paths are made absolute in place."""
    complete_settings(data, str(path))  # A wrong key is named before a missing file is.
    return complete_settings(with_absolute_paths(data, path), str(path))


def complete_settings(data: dict[str, Any], origin: str) -> Settings:
    """The settings of a run with no nodes as inputs, which must say where the mean field comes from."""
    settings = validate(Settings, data, origin)
    if settings.mean_field is None:
        raise SettingsError(f"In {origin}: the [mean_field] table is missing. Add it, with a `source`.")
    return settings


def with_absolute_paths(data: dict[str, Any], path: Path | None) -> dict[str, Any]:
    """`data`, changed in place. Its paths start at the settings file `path`, or else at the working directory."""
    for section, key in FILE_SETTINGS:
        value = data[section].get(key) if isinstance(data.get(section), dict) else None
        for symbol, name in value.items() if key == "basis" and isinstance(value, dict) else ():
            if isinstance(name, str) and path and isfile(path.parent / name):
                raise SettingsError(f"In {path}: {section}.basis: {file_in_table(symbol.title(), name)}.")
        if not isinstance(value, str) or value == "auto":
            continue
        target = ((path.parent if path else Path()) / Path(value).expanduser()).resolve()
        if target.is_file():
            data[section][key] = str(target)
        elif key != "basis" or looks_like_a_file(value):
            place, start = (f" in {path}", "settings file") if path else ("", "working directory")
            raise MissingFileError(
                f"The file {target} ({section}.{key}{place}) does not exist. Paths are relative to the {start}."
            )
    return data
