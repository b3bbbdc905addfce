"""The public losses, assembled from the stages."""
