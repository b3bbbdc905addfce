"""Deterministic algorithms that several layers share."""
