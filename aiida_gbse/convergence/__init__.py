"""The convergence of exciton energies: their limits, their error bars, and which run to make next.

- `scope`: which parameters are varied, and which errors the bar covers.
- `parameter_series`: the values that each parameter may take.
- `basis_series`: those of the orbital basis, which are found one by one.
- `traits`: the spin and the brightness of the states of a magnet, or of spinors.
- `level_tracking`: which states of one run are which levels of another.
- `extrapolation`: the limit of a series of energies.
- `finite_size`: whether a k grid is too coarse to hold an exciton.
- `survey_order`: the error of following states through the band survey by their order alone.
- `scan`: the energies and gaps along one parameter, and what a run on it lacks of their limits.
- `error_bars`: the corrections and error bars of a run, from all runs so far.
- `plan`: the next run.
- `conclusion`: the summary that the user gets.

These take and return plain data, and never import AiiDA. `workflows/converge.py` makes the runs.
"""
