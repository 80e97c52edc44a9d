"""What travels on the sockets: frames in, records out. No I/O."""
