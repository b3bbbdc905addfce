"""Longer measurements with a command of their own, most of them of where training ends."""
