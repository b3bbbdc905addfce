"""Chooses the route of bfloat16 on the CPU, so that a test means the same on every machine."""

from unittest.mock import patch

from torchsamp._core.quirks import devices


def bfloat16_instructions(present):
    """A context in which the CPU is taken to have them or not. torch emulates what it lacks."""
    return patch.object(devices, "_has_bfloat16_instructions", lambda: present)
