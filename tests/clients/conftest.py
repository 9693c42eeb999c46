from support.daemon_fixtures import daemon, speech  # noqa: F401
