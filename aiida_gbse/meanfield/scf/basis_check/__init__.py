"""How far a Gaussian basis is from a complete one, and what to add to it.

The SCF is repeated in plane waves (`plane_wave_scf`), and the states near the gap are compared (`check`). The same
Hamiltonian tells what each of some functions would gain (`candidates`), and the most useful are added (`mending`).
"""
