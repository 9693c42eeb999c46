"""Writes the transformers outputs for the bundled sample. Needs the `oracle` extra.

Usage: python write_reference.py CHECKPOINT_DIRECTORY
"""

import sys
from pathlib import Path

import numpy as np
import soundfile
import torch
from transformers import ParakeetFeatureExtractor, ParakeetForTDT

here = Path(__file__).resolve()
samples, rate = soundfile.read(here.parents[4] / "cli" / "sample.flac", dtype="float32")
extractor = ParakeetFeatureExtractor(feature_size=128)
features = extractor(samples, sampling_rate=rate, return_tensors="pt")
model = ParakeetForTDT.from_pretrained(sys.argv[1]).eval()
with torch.no_grad():
    frames = model.encoder_projector(model.encoder(**features).last_hidden_state)[0]
    tokens = model.generate(**features).sequences[0]
np.savez_compressed(
    here.with_name("reference.npz"),
    mel=features["input_features"][0][features["attention_mask"][0]][::13]
    .numpy()
    .astype(np.float16),
    frames=frames[:, ::8].numpy().astype(np.float16),
    pieces=tokens[tokens != model.config.blank_token_id].numpy(),
)
