"""What a result tells of its spin: the character of its levels, its moments and its spin-orbit coupling."""
