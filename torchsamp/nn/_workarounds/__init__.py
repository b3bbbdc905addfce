"""Code that is no part of a loss, and exists only to get along with torch's tools."""
