"""Durable state: the interface, and its embedded back end."""
