"""Two-time functions, spectra and the modes of the outgoing light."""
