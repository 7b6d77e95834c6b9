"""What open shells add to the SCF: the filling of two spins, the atoms' moments, and the Hubbard U."""
