"""Where candidates come from: samplers, their tables and what they learn."""
