"""The transitions that move the chains."""
