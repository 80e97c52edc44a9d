"""Carries calls and sockets between nodes over NATS, so that nodes need no route to each other."""
