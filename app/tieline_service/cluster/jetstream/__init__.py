"""The connection to NATS, and the parts of the JetStream API that are used."""
