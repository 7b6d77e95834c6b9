"""An auxiliary basis that costs nothing, for tests that do not depend on the fit."""


def least_fit(folder):
    """Return the table [fitting] with two s functions on each element of the model crystals."""
    shells = "0 0 1 0.0 1.0\n 0.6 1.0\n0 0 1 0.0 1.0\n 2.0 1.0\n"
    (folder / "least.aux").write_text("".join(f"{number} 2\n{shells}" for number in (1, 5, 6, 7)) + "99 0\n")
    return {"basis": str(folder / "least.aux")}
