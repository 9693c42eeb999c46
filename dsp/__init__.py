"""Audio decoding, resampling, feature extraction and the energy VAD. Private to kiku."""

__all__: list[str] = []
