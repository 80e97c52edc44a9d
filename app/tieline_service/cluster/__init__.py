"""Several nodes sharing the plants through NATS JetStream. Nothing here is imported without --nats.

jetstream/  the connection, streams and key-value buckets
log/        one plant's log: a stream whose appends are fenced
relay/      calls and sockets carried from the node that a client reached to the plant's owner

Safety rests on the fence in log/writer.py alone. Leases only decide who should try to write.
"""
