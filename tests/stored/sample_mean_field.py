"""Write the samples' mean field to the path given: a model H2 chain with floating sites and every separate term.

It is a model because no small SCF is sure to have them all: hydrogen has no spin-orbit terms, for one.
"""

import sys
from dataclasses import replace
from pathlib import Path

from model_crystals import huckel, with_made_up_terms

from aiida_gbse.bands.mean_field_file import save_mean_field

if __name__ == "__main__":
    chain = huckel([[6.0, 0, 0]], [[0, 0, 0], [1.5, 0, 0], [0.75, 0, 4], [0.75, 0, -4]], "HHXX")
    description = {"source": "a model", "functional": "pbe0", "basis_error_ev": 0.0125, "made_up": ["a", "list"]}
    save_mean_field(with_made_up_terms(replace(chain, description=description)), Path(sys.argv[1]))
