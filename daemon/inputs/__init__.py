"""The sources of audio and requests: the control socket, raw inputs and the microphone."""
