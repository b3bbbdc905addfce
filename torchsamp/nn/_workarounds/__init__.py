"""Code that is not part of any loss, and exists only to make the losses work with other tools."""
