"""What the recursions and the event loop share: random times, replications and estimates."""
