"""Reading and checking what users pass, and the dtype to compute it in."""
