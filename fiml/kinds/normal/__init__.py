"""Path and factor models of continuous variables, in independent rows."""
