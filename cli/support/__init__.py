"""Code shared by the subcommands: options, terminal output and daemon access."""
