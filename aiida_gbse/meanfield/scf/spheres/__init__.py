"""The spheres around the nuclei, which hold whatever is too tight for the SCF's uniform grid.

Each orbital is split into a smooth part, which few plane waves describe, and a hard part, which vanishes outside the
sphere of its own atom: φ = φ̃ + δ. The ions' potential and the density are split alike. The spheres do not overlap, so

    ⟨φ | v | φ′⟩ = ⟨φ̃ | ṽ | φ̃′⟩_grid + Σ_a [⟨φ | v | φ′⟩ − ⟨φ̃ | ṽ | φ̃′⟩]_sphere a

This is the bookkeeping of the projector augmented-wave method (Blöchl, Phys. Rev. B 50, 17953 (1994)). Here it is only
a quadrature: the split is made of the Gaussians themselves, and the smooth parts are expanded in a complete set.

Indices: r is a radial point, o a direction, L = l² + m a real harmonic, and j a function of a sphere.
"""
