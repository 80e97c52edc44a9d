"""Estimate the state and the boundary signals of a subnetwork from its measurements."""
