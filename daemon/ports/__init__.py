"""Connection limits and access control for all listening sockets."""
