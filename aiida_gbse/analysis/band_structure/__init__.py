"""A band structure as users see it: its record, its figures in words, and its plots."""
