"""An LSTM language model in which only the head changes: ``python -m examples.language_model``."""
