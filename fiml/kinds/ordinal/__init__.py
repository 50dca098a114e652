"""Models with ordinal variables, fitted by full-information maximum likelihood."""
