"""Rolling spectra of f and d, their peaks, and the alarms on them."""
