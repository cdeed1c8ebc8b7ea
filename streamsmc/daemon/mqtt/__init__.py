"""Both ends of a reading's way: the connection, and the queues on either side of it."""
