"""The band structure of a mean field: its bands along a path, density of states, edges and effective masses."""
