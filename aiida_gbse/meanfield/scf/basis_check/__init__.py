"""How far a Gaussian basis is from a complete one, and what to add to it.

The states near the gap are solved again in plane waves, in the SCF's own potential (`check`). The same Hamiltonian then
tells what each of some candidate functions would gain (`candidates`), and the most useful ones are added (`mending`).
"""
