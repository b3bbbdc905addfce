"""Private building blocks shared by every subpackage."""
