"""IEEE C37.118.2 synchrophasor streams. Only `client` touches a socket; captures use the rest too."""
