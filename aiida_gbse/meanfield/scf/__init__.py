"""The built-in SCF. The index z of an array is the spin: up and down for a magnet, and one entry for a closed shell."""
