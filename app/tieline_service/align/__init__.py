"""Time alignment: puts frames from any number of feeds into consecutive slots. No I/O and no clock."""
