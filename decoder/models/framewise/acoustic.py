"""The acoustic model interface that the Viterbi decoder uses."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from kiku.decoder.models.interface import CancellationCheck, skip_cancellation_check
from kiku.decoder.search.viterbi.network import Scores
from kiku.dsp.resampling import Samples


class StepScores(NamedTuple):
    committed: Scores
    """Final scores, which continue the `committed` frames of the previous step."""
    lookahead: Scores
    """Scores of the right context after `committed`. The next step computes them again."""


class AcousticModel(Protocol):
    frame_samples: int
    step_samples: int
    """The input size of every step except an utterance's first."""
    first_step_samples: int

    def create_state(self) -> Any:
        """Return the streaming state of a new utterance."""

    def score_step(self, utterances: Sequence[Any], blocks: Sequence[Samples]) -> list[StepScores]:
        """Score the next block of each utterance. Batching does not change the results."""

    def score_utterance(
        self, samples: Samples, check: CancellationCheck = skip_cancellation_check
    ) -> Scores:
        """Return the scores of a complete utterance, computed with full context."""


@runtime_checkable
class AdaptiveModel(Protocol):
    """An acoustic model that adapts to a stream. It is immutable: `adapt_to` returns a new one."""

    @property
    def band_choice(self) -> str | None:
        """The name of the selected band split, if the model has several."""

    def adapt_to(self, samples: Samples) -> AcousticModel:
        """Return the model for the next utterance, adapted to `samples`."""
