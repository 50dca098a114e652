"""The paper's step: from a maximum to covariances, the fraction of missing information, and df."""
