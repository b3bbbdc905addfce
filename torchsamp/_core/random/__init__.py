"""Random bits, the noise made from them, and the chunks and threads that draw it."""
