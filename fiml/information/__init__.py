"""Covariances, fractions of missing information and degrees of freedom at a maximum (von Hippel 2016)."""
