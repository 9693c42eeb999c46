"""Every deliberate incompatibility with the release. CHANGELOG.md must contain each value."""

SURFACE_BREAKS = {
    "answer status.fetch_failed: is gone": "`fetch_failed`",
    "answer status.pending_profile: is gone": "`pending_profile`",
    "code model_pending: is gone": "`model_pending`",
    "code second_pass_skipped: is gone": "`second_pass_skipped`",
    "settings.overload: skip_second_pass_lag_s is gone": "`overload.skip_second_pass_lag_s`",
}
"""The keys are exactly the lines that `find_breaks` returns for today's surface."""

BEHAVIOUR_BREAKS = {
    "`fast` does not serve while the default model is missing": "no fallback to `fast`",
    "Loopback ports refuse other Unix users": "`sockets.loopback_users`",
    "The journal has no default limits": "journal's old limits",
    "Only the daemon's user can open the journal": "journal's file as another user",
    "`stream` and `transcribe` never open a `str` as a file": "A `str` is now always text",
    "A hit's `text` is a speaker's turn, not a whole final": "search hit is one speaker's turn",
    "Prompts add no common words": "Only names and rare terms",
    "Deepgram's socket sends `Results` during silence": "those with an empty transcript",
    "JSON messages on sockets have a size limit": "JSON message on a socket may be 512 KiB",
    "Dictation types a command name inside a noun phrase": "as text inside a noun phrase",
    "Only `send FILE --no-partials` matches `transcribe` exactly": "Add `--no-partials`",
    "A brief noise gets no final, even without partials": "A brief noise gets no empty final",
    "The `text` format has no stutters": "drops stutters",
    "A list of names in capitals gets the model's case": "mostly long names in capitals",
}
"""Changes that leave the surface as it was. The keys are descriptions."""
