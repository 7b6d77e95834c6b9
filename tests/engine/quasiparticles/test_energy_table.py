"""Another code's table of quasiparticle energies: its forms, and the mistakes that it must not hide."""

from dataclasses import replace

import numpy as np
import pytest
from model_crystals import bulk, sheet
from spin_crystals import magnetic_chain, with_spin_orbit

from aiida_gbse.bands.energies import solve_energies
from aiida_gbse.bands.spin import SPINS
from aiida_gbse.bands.spin_models import band_energies
from aiida_gbse.engine.quasiparticles.table import read_table
from aiida_gbse.errors import FormatError, SettingsError
from aiida_gbse.units import BOHR_ANGSTROM, HARTREE_EV

SHEET = sheet()
K = np.array([[0, 0], [1 / 3, 1 / 3], [1 / 2, 0]])
BANDS = {"v2": 2, "v1": 3, "c1": 4}
OWN = HARTREE_EV * solve_energies(SHEET, K)
CELL = SHEET.crystal.lattice_dx * BOHR_ANGSTROM
# Degenerate states get one correction, and the valence top gets none.
TOP = OWN[:, 3].max()
WANTED = 0.1 * (OWN - TOP) + 1.5 * (np.arange(8) > 3)
OTHER_ZERO = 5.0


def text(*columns, k_kj=K, bands=BANDS, above=""):
    values = {
        "correction_ev": WANTED,
        "quasiparticle_ev": OWN + WANTED + OTHER_ZERO,
        "mean_field_ev": OWN + OTHER_ZERO,
    }
    rows = [[*(f"k{j + 1}" for j in range(k_kj.shape[1])), "band", *columns]]
    for k, k_j in enumerate(k_kj):
        for band, n in bands.items():
            rows.append([*(f"{x:.4f}" for x in k_j), str(band), *(f"{values[name][k, n]:.5f}" for name in columns)])
    return above + "".join(" ".join(row) + "\n" for row in rows)


def cell_lines(lattice_jx):
    return "".join(f"a{j + 1} = {' '.join(f'{x:.4f}' for x in row)}\n" for j, row in enumerate(lattice_jx))


@pytest.fixture
def read(tmp_path):
    def read_text(content, mean_field=SHEET, encoding="utf-8"):
        (tmp_path / "gw.txt").write_bytes(content.encode(encoding))
        return read_table(tmp_path / "gw.txt", mean_field)

    return read_text


def assert_is_wanted(k_kd, correction_kn):
    assert k_kd == pytest.approx(K, abs=1e-12)
    assert HARTREE_EV * correction_kn[:, 2:5] == pytest.approx(WANTED[:, 2:5], abs=2e-5)
    assert np.isnan(np.delete(correction_kn, [2, 3, 4], axis=1)).all() and correction_kn.shape == (3, 8)


PLAIN = text("correction_ev")
CHECKED = text("mean_field_ev", "quasiparticle_ev")
NUMBERED = text("correction_ev", bands={12: 2, 13: 3, 14: 4}, above="highest_valence_band = 13\n")
HEAD, *ROWS = PLAIN.splitlines(keepends=True)
FORMS = {
    "corrections": PLAIN,
    "energies with a zero of their own": text("quasiparticle_ev"),
    "energies and the mean field's": CHECKED,
    "all three": text("mean_field_ev", "correction_ev", "quasiparticle_ev"),
    "numbered bands": NUMBERED,
    "a third k, and another zone": text("correction_ev", k_kj=np.pad(K - [1, 0], ((0, 0), (0, 1)))),
    "fractions": PLAIN.replace("0.3333", "1/3"),
    "a semicore band that the mean field lacks": PLAIN + "0 0 v9 -3\n",
    "csv": NUMBERED.replace(" = ", " ").replace(" ", ",").replace("band,13", "band,13,,"),
    "a German spreadsheet": "GW of hBN;;;\r\n;;;\r\n" + PLAIN.replace(" ", ";").replace(".", ",").replace("\n", "\r\n"),
    "a header in words": "sep=;\n" + CHECKED.replace(" ", ";").replace("_ev", " (eV)").replace("mean_", "Mean-"),
    "tabs, capitals and units in brackets": PLAIN.replace(" ", "\t").replace("_ev", " [eV]").upper(),
    "NumPy's header": "# k1, k2 and band are as usual\n# "
    + NUMBERED.replace("\n", "\n# ", 1).replace(" 12 ", " 1.2e1 "),
    "an index and a further column": f",{HEAD[:-1]} Z\n".replace(" ", ",")
    + "".join(f"{r} {row[:-1]} 0.8\n".replace(" ", ",") for r, row in enumerate(ROWS)),
    "joined files in any order": "".join([HEAD, *ROWS[:2:-1], HEAD, *ROWS[:4]]),
    "typeset minus signs": PLAIN.replace("-", "−"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_corrections(read, form):
    assert_is_wanted(*read(FORMS[form]))


def test_utf_16_is_read(read):
    assert_is_wanted(*read(PLAIN, encoding="utf-16"))


def test_energies_from_another_functional_are_met_and_its_corrections_are_refused(read):
    def with_wider_gap(content):
        rows = [line.split() for line in content.splitlines()]
        return "\n".join(" ".join([*r[:3], str(float(r[3]) + 1), r[4]] if r[2] == "c1" else r) for r in rows)

    assert_is_wanted(*read(with_wider_gap(CHECKED)))
    with pytest.raises(SettingsError, match=r"lines \d+ and \d+: the corrections are to a gap of .* quasiparticle_ev"):
        read(with_wider_gap(text("mean_field_ev", "correction_ev")))


SIXTY_DEGREES = np.array([[1, 0], [1, 1]])


@pytest.mark.parametrize("angle", [0, 0.4])
def test_k_points_of_another_cell_are_converted(read, angle):
    """Turned or not, a little larger, and with the vacuum along its first vector."""
    turn_xx = np.array([[np.cos(angle), np.sin(angle), 0], [-np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
    lattice_jx = np.vstack([[0, 0, 20], 1.01 * SIXTY_DEGREES @ CELL @ turn_xx])
    k_kj = np.pad(K @ SIXTY_DEGREES.T, ((0, 0), (1, 0)))
    k_kd, correction_kn = read(text("quasiparticle_ev", k_kj=k_kj, above=cell_lines(lattice_jx)))
    own_kn = HARTREE_EV * solve_energies(SHEET, k_kd)
    assert np.sort(own_kn[:, 4]) == pytest.approx(np.sort(OWN[:, 4]))
    assert HARTREE_EV * correction_kn[:, 4] == pytest.approx(0.1 * (own_kn[:, 4] - TOP) + 1.5, abs=2e-5)


def test_a_bulk_cell_of_quantum_espresso_is_converted(read):
    crystal = bulk()
    lattice_jx = 4.1 * BOHR_ANGSTROM * np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]])
    k_kd, _ = read(cell_lines(lattice_jx) + "k1 k2 k3 band correction_ev\n0 .5 .5 v1 0\n0 .5 .5 c1 1", crystal)
    assert solve_energies(crystal, k_kd) == pytest.approx(solve_energies(crystal, np.array([[0.5, 0.5, 0]])))


def test_a_replaced_cell_needs_the_other_code_s_cell_or_mean_field(read):
    replaced = replace(SHEET, warnings=("The cell is skewed, and was replaced by that with the vectors ...",))
    with pytest.raises(SettingsError, match="did not run in the cell that it was given"):
        read(PLAIN, replaced)
    assert_is_wanted(*read(CHECKED, replaced))
    assert_is_wanted(*read(cell_lines(CELL) + PLAIN, replaced))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no rows"),
        ("".join(ROWS), "line 1: no header names these columns"),
        (PLAIN.replace("k1 k2", "kx ky"), "line 1: k must be in the columns k1, k2 and k3"),
        (PLAIN.replace("_ev", "_ry"), "line 1: the energies must be in eV"),
        (PLAIN + "0.25 0", "line 11 has 2 values, but the header names 4"),
        (PLAIN + "0.25 0 c1 NaN", "line 11: correction_ev is `nan`"),
        (PLAIN + "#REF! 0 c1 1", "line 11: k1 is `n/a`"),
        (PLAIN + "0.25 0 c0 1", "line 11: the band `c0`"),
        (NUMBERED.partition("\n")[2], "line 2: codes count bands differently"),
        (NUMBERED.replace("= 13", "= 14"), "no row of the lowest conduction band, c1"),
        (NUMBERED.replace("highest_", "top_"), "line 1: `top_valence_band` is none of"),
        (NUMBERED + "highest_valence_band = 4", "line 12: `highest_valence_band` was given before"),
        ("a1 = 1 0 0\n" + PLAIN, "gives a1 but no a2"),
        ("a1 = 1 0\n" + PLAIN, "line 1: `a1` needs three numbers"),
        (PLAIN + CHECKED, "line 11: this header has other columns"),
    ],
    ids=lambda value: value[:30] if "\n" not in value else "",
)
def test_a_malformed_table_is_refused_with_its_line(read, content, message):
    with pytest.raises(FormatError, match=message):
        read(content)


MISTAKES = {
    "two spins": (PLAIN + "0 0 c1 9", r"line 11 \(band c1\): line 4 has another energy"),
    "bands off by one": (
        text("mean_field_ev", "quasiparticle_ev", bands={"v2": 1, "v1": 2, "c1": 3}),
        "so it is another state",
    ),
    "k of another cell": (text("mean_field_ev", "correction_ev", k_kj=K @ SIXTY_DEGREES.T), "cell that is run, a1 = "),
    "unlike partners": (PLAIN + "0 0.5 c1 0.5", r"line 11 \(band c1\): .* degenerate with that of line 10"),
    "energies as corrections": (
        text("quasiparticle_ev").replace("quasiparticle", "correction"),
        "holds corrections in eV, and not energies",
    ),
    "corrections as energies": (PLAIN.replace("correction", "quasiparticle"), "holds energies in eV, and not corr"),
    "a closed gap": (HEAD + "0 0 v1 0\n0 0 c1 -99", r"line 3 \(band c1\): the state would not lie above"),
    "too few k columns": (text("correction_ev", k_kj=K[:, :1]), "has no column k2"),
    "k along the vacuum": (text("correction_ev", k_kj=np.pad(K, ((0, 0), (1, 0)))), "line 5 .* along the vacuum"),
    "a supercell": (cell_lines(2 * CELL) + PLAIN, "does not span the lattice"),
    "a cell in bohr": (cell_lines(CELL / BOHR_ANGSTROM) + PLAIN, "Give the vectors in Å"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_table_that_contradicts_the_mean_field_is_refused(read, mistake):
    content, message = MISTAKES[mistake]
    with pytest.raises(SettingsError, match=message):
        read(content)


MAGNET = magnetic_chain()
OPENING = {("up", "v1"): -0.4, ("up", "c1"): 1.0, ("down", "v1"): -0.1, ("down", "c1"): 1.7}


def magnet_text(names=SPINS, numbered=False):
    lines = [f"highest_valence_band_{name} = {spin.occupied}" for name, spin in zip(SPINS, MAGNET.spins, strict=True)]
    lines = [*lines * numbered, "k1 spin band quasiparticle_ev"]
    for (spin, band), opening in OPENING.items():
        own = MAGNET.spins[s := SPINS.index(spin)]
        n = own.occupied - (band == "v1")
        for k, energy_n in zip((0, 0.5), HARTREE_EV * solve_energies(own, np.array([[0], [0.5]])), strict=True):
            lines.append(f"{k} {names[s]} {n + 1 if numbered else band} {energy_n[n] + opening + OTHER_ZERO:.6f}")
    return "\n".join(lines) + "\n"


def read_spins(path, content, spins=MAGNET.spins):
    path.write_text(content)
    return [HARTREE_EV * read_table(path, own, name)[1] for name, own in zip(SPINS, spins, strict=True)]


@pytest.mark.parametrize("names", [SPINS, ("UP", "dn"), (1, 2), (0, 1), ("+1", "-1")])
@pytest.mark.parametrize("numbered", [False, True])
def test_the_spins_of_a_magnet_keep_one_zero(tmp_path, names, numbered):
    found = read_spins(tmp_path / "gw.txt", magnet_text(names, numbered))
    for name, own, correction_kn in zip(SPINS, MAGNET.spins, found, strict=True):
        expected = [OPENING[name, "v1"], OPENING[name, "c1"]]
        edges_kn = correction_kn[:, own.occupied - 1 : own.occupied + 1]
        assert edges_kn - OTHER_ZERO == pytest.approx(np.array([expected] * 2), abs=1e-5)


def test_a_spin_without_electrons_needs_no_valence_row(tmp_path):
    spins = MAGNET.spins[0], replace(MAGNET.spins[1], electrons=0)
    content = "k1 spin band correction_ev\n0 up v1 -1\n0 up c1 1\n0 down c1 2\n"
    assert read_spins(tmp_path / "gw.txt", content, spins)[1][0, 0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("k1 band correction_ev\n0 v1 0\n0 c1 1\n", "needs the rows of both spins.*has no column `spin`"),
        (magnet_text((0.98, -0.93)), "has `0.98`, `-0.93`. Spinor bands cannot be used"),
        (magnet_text(("up", "up")), "has `up`. Spinor"),
        (magnet_text(numbered=True).replace("_up", ""), "Add a line `highest_valence_band_up = N`"),
        (magnet_text().replace("down v1", "down v2"), "no row of the highest valence band.*for spin down"),
        (magnet_text() + "0.25 down c1 -99\n", "above the valence bands of both spins"),
    ],
    ids=["no spins", "expectation values", "one spin", "one count of bands", "no edge", "two zeros"],
)
def test_a_table_that_does_not_suit_a_magnet_is_refused(tmp_path, content, message):
    with pytest.raises((SettingsError, FormatError), match=message):
        read_spins(tmp_path / "gw.txt", content)


def test_spinor_bands_are_refused_by_name(read):
    spinors = band_energies(with_spin_orbit(SHEET, 1e-3), axis=(0, 0, 1))
    energy_kn = HARTREE_EV * spinors.states(K, slice(0))[0]
    bands = {"v2": 6, "v1": 7, "c1": 8, "c2": 9}
    rows = (f"{k[0]} {k[1]} {band} {energy_kn[i, n]}\n" for i, k in enumerate(K) for band, n in bands.items())
    with pytest.raises(SettingsError, match=r"as spinor bands do.*without spin-orbit coupling"):
        read("k1 k2 band quasiparticle_ev\n" + "".join(rows))
