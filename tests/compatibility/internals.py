"""The private names through which the public surface is read. Update `TODAY` when one moves."""

RELEASE = {
    "build_app": "kiku.cli.main:build_app",
    "settings": "kiku.daemon.config.settings:Settings",
    "requests": "kiku.clients.requests:REQUESTS",
    "answers": "kiku.clients.requests:ANSWERS",
    "events": "kiku.clients.messages:EVENTS",
}
TODAY = RELEASE | {"answers": "kiku.clients.requests:RESPONSES"}
