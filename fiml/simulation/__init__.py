"""Simulation studies, run as batches through the same engine and interval methods as a single fit."""
