"""NOT CRYSTAL, and computes nothing: a stand-in for tests that checks its deck and replays a recorded output.

Usage: not_crystal.py RECORDING.json crystal|properties serial|parallel. It shares no code with the package.
"""

import json
import math
import os
import re
import shutil
import sys
from pathlib import Path

BANNER = " THIS IS NOT CRYSTAL. A TEST STAND-IN REPLAYS A RECORDING, AND COMPUTES NOTHING.\n"
WAVEFUNCTION = b"not a wavefunction: the token of a test stand-in\n"
VALUES_OF = {"TOLINTEG": 5, "SHRINK": 2, "TOLDEE": 1, "MAXCYCLE": 1, "FMIXING": 1, "LDREMO": 1}
VALUES_OF |= {"SPINLOCK": 2, "ATOMSPIN": 1}


class RejectedError(Exception):
    pass


def require(condition, fault):
    if not condition:
        raise RejectedError(fault)


def determinant(rows):
    (a, b, c), (d, e, f), (g, h, i) = rows
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


def check_geometry(expected):
    """Returns the atoms' numbers."""
    rows = [[float(x) for x in line.split()] for line in Path("fort.34").read_text().splitlines()]
    dimension, cell, operations = int(rows[0][0]), rows[1:4], int(rows[4][0])
    require(dimension == expected["dimension"], f"DIMENSION {dimension}")
    for axis in range(dimension, 3):
        require(cell[axis] == [500.0 * (n == axis) for n in range(3)], "A VECTOR THAT IS NOT PERIODIC IS NOT 500")
    size = abs(determinant(cell)) / 500 ** (3 - dimension)
    require(math.isclose(size, expected["size"], rel_tol=1e-7), f"CELL OF SIZE {size}")
    for start in range(5, 5 + 4 * operations, 4):
        require(math.isclose(abs(determinant(rows[start : start + 3])), 1, rel_tol=1e-7), "ROTATION")
    count, *atoms = rows[5 + 4 * operations :]
    numbers = {int(row[0]) for row in atoms[: int(count[0])] if len(row) == 4}
    require(numbers == set(expected["numbers"]), f"ATOMS {sorted(numbers)}")
    return numbers


def check_basis(lines, numbers, expected):
    found, exponents = set(), []
    while (opening := next(lines).split()) != ["99", "0"]:
        number, shells = map(int, opening)
        found.add(number)
        if number > 200 and next(lines) == "INPUT":
            for _ in range(sum(map(int, next(lines).split()[1:]))):
                require(len(next(lines).split()) == 3, "TERM OF A PSEUDOPOTENTIAL")
        for _ in range(shells):
            _, kind, count, _, _ = next(lines).split()
            for row in (next(lines).split() for _ in range(int(count))):
                require(len(row) == (3 if kind == "1" else 2), "PRIMITIVE")
                exponents.append(float(row[0]))
    require(found == numbers, "THE BASIS IS FOR OTHER ATOMS")
    require(sorted(exponents) == sorted(expected["exponents"]), "EXPONENTS")
    require(next(lines) == "END", "NO END AFTER THE BASIS")


def check_options(lines, expected):
    seen, functional = set(), []
    while (keyword := next(lines)) != "END":
        seen.add(keyword)
        if keyword == "DFT":
            functional = [word for word in iter(lines.__next__, "END") if not word.endswith("GRID")]
            continue
        if keyword == "UHF":
            functional = [keyword]
            continue
        require(keyword in VALUES_OF, f"KEYWORD {keyword}")
        values = [int(x) for x in next(lines).split()]
        require(len(values) == VALUES_OF[keyword], f"VALUES OF {keyword}")
        if keyword == "SHRINK" and values[0] == 0:
            require(len(next(lines).split()) == 3, "VALUES OF SHRINK")
        for _ in range(values[0] if keyword == "ATOMSPIN" else 0):
            require(re.fullmatch(r"[1-9]\d* -?1", next(lines)), "VALUES OF ATOMSPIN")
    require(sorted(functional) == sorted(expected["functional"]), f"FUNCTIONAL {functional}")
    require("SHRINK" in seen and next(lines, None) is None, "NO SHRINK, OR LINES AFTER THE END")


def scf(deck, recording):
    if expected := recording["expected"]:
        lines = (line.strip() for line in deck.splitlines()[1:])
        require([next(lines), next(lines)] == ["EXTERNAL", "END"], "GEOMETRY BLOCK")
        check_basis(lines, check_geometry(expected), expected)
        check_options(lines, expected)
    if recording["writes_wavefunction"]:
        Path("fort.9").write_bytes(WAVEFUNCTION)
    for name, text in recording["other_files"].items():
        with open(name, "a") as file:
            file.write(text)
    return Path(recording["scf"]).read_text(errors="replace")


def properties(deck, recording):
    if not Path("fort.9").is_file() or Path("fort.9").read_bytes() != WAVEFUNCTION:
        return " ERROR **** STAND-IN **** NO WAVEFUNCTION FILE\n"
    if deck.split() == ["NEWK", "1", "1", "1", "0", "CRYAPI_OUT", "END"]:
        require(recording["gred"], "NO GRED.DAT WAS RECORDED")
        shutil.copy(recording["gred"], "GRED.DAT")
        return " EEEEEEEEEE STARTING\n CRYSTAL - PROPERTIES\n EEEEEEEEEE TERMINATION\n"
    asked = re.fullmatch(r"BASISSET\n2\n60 (\d+)\n64 \1\nEND\n", deck)
    require(asked and recording["printed"], "NO SUCH OUTPUT WAS RECORDED")
    kept, is_wanted = [], True
    for line in Path(recording["printed"]).read_text().splitlines(keepends=True):
        if cell := re.search(r"MATRIX - CELL N\. *(\d+)", line):
            is_wanted = int(cell[1]) <= int(asked[1])
        is_wanted = is_wanted or line.startswith((" TTTT", " EEEE"))
        kept += [line] * is_wanted
    return "".join(kept)


def main(recording, program, build):
    is_parallel = build == "parallel"
    if is_parallel != ("PMI_RANK" in os.environ):
        sys.exit(f"{BANNER} The {build} build was started the wrong way.")
    if os.environ.get("PMI_RANK", "0") != "0":
        return
    deck = Path("INPUT").read_text() if is_parallel else sys.stdin.read()
    try:
        output = {"crystal": scf, "properties": properties}[program](deck, json.loads(Path(recording).read_text()))
    except (RejectedError, StopIteration, ValueError, OSError) as fault:
        output = f" ERROR **** STAND-IN **** INPUT REJECTED: {fault or 'IT ENDS EARLY'}\n"
    # Like the real programs, it exits with zero after an error.
    print(BANNER + output, end="", file=sys.stderr if is_parallel else sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
