"""Saving a fit to a .fiml file, and loading it. docs/saving.md describes the format."""
